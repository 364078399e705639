"""Migrate a workspace's embedded MLflow database to the schema of the installed MLflow."""

import logging
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from importlib.metadata import version
from pathlib import Path
from urllib.parse import quote

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.storage import atomic_write, read_json, write_json
from sensorgraph.workspace.paths import PRIVATE

log = logging.getLogger("sensorgraph")


def ensure_current_schema(database: Path, private: Path) -> None:
    """Migrate a store that an older MLflow wrote.

    Asking MLflow takes seconds, so a good answer is remembered.
    """
    memo, revision = private / "mlflow-schema.json", _revision(database)
    if memo.exists() and read_json(memo) == {"mlflow": version("mlflow"), "revision": revision}:
        return
    from mlflow.store.db.utils import _get_latest_schema_revision

    if revision != _get_latest_schema_revision():
        _migrate(database, private / "backups" / f"mlflow-{revision}.db")
    write_json(memo, {"mlflow": version("mlflow"), "revision": _revision(database)})


def _migrate(database: Path, backup: Path) -> None:
    """Migrate a copy, and swap it in once that has worked.

    MLflow's migrations are not transactional.
    """
    with tempfile.TemporaryDirectory(dir=database.parent / PRIVATE) as scratch:
        _copy(database, migrated := Path(scratch, database.name))
        command = [sys.executable, "-m", "mlflow", "db", "upgrade", sqlite_uri(migrated)]
        if (done := subprocess.run(command, capture_output=True, text=True)).returncode:
            cause = done.stderr.strip().rpartition("\n")[2]
            raise SensorgraphError(
                f"{database}: MLflow {version('mlflow')} cannot migrate it ({cause}), and it is "
                "unchanged. If a newer MLflow wrote it, upgrade sensorgraph."
            )
        with atomic_write(backup, durable=True) as partial:
            _copy(database, partial)
        _copy(migrated, database)
    log.warning(
        "%s is migrated to MLflow %s. The old one is kept as %s.",
        database,
        version("mlflow"),
        backup,
    )


def _copy(source: Path, target: Path) -> None:
    """Copy a database in one transaction, so that other connections to either file stay valid."""
    with (
        closing(sqlite3.connect(source, timeout=30)) as old,
        closing(sqlite3.connect(target, timeout=30)) as new,
    ):
        old.backup(new)


def _revision(database: Path) -> str:
    with closing(sqlite3.connect(database, timeout=30)) as connection:
        return str(connection.execute("SELECT max(version_num) FROM alembic_version").fetchone()[0])


def sqlite_uri(database: Path) -> str:
    return "sqlite:///" + quote(str(database), safe="/ ")
