"""The default MLflow store: SQLite and a folder of artifacts, inside the workspace."""

import logging
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from importlib.metadata import version
from pathlib import Path
from urllib.parse import quote

from filelock import FileLock

from sensorgraph.core.errors import SensorgraphError, TransientError
from sensorgraph.core.storage import atomic_write, read_json, write_json
from sensorgraph.workspace.paths import PRIVATE

log = logging.getLogger("sensorgraph")

ARTIFACTS = "mlartifacts"
LOCATIONS = [
    ("experiments", "artifact_location"),
    ("runs", "artifact_uri"),
    ("model_versions", "source"),
    ("model_versions", "storage_location"),
]


def open_store(root: Path) -> str:
    """Create the store or bring it up to date, and return its tracking URI."""
    database = root / "mlflow.db"
    with FileLock(root / PRIVATE / "mlflow.lock"):
        if not database.exists():
            from mlflow import MlflowClient

            # a half-made schema could never be opened again
            with atomic_write(database) as scratch:
                MlflowClient(_uri(scratch)).search_experiments()
        try:
            _ensure_current_schema(database, root / PRIVATE)
            _follow_move(database, (root / ARTIFACTS).as_uri())
        except sqlite3.OperationalError as error:
            kind = TransientError if "locked" in str(error) else SensorgraphError
            raise kind(
                f"{database}: the registry cannot be used ({error}). Check the file, or restore it."
            ) from None
        except sqlite3.DatabaseError as error:
            raise SensorgraphError(
                f"{database}: the registry is damaged ({error}). Restore it."
            ) from None
    return _uri(database)


def _ensure_current_schema(database: Path, private: Path) -> None:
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
        command = [sys.executable, "-m", "mlflow", "db", "upgrade", _uri(migrated)]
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


def _uri(database: Path) -> str:
    return "sqlite:///" + quote(str(database), safe="/ ")


def _follow_move(database: Path, here: str) -> None:
    """Point the store's paths at this workspace.

    MLflow stores absolute paths, which go stale when a workspace is moved or copied.
    """
    with closing(sqlite3.connect(database, timeout=30)) as connection, connection:
        locations = [
            row[0] for row in connection.execute("SELECT artifact_location FROM experiments")
        ]
        marker = f"/{ARTIFACTS}/"
        before = {
            old.rpartition(marker)[0] + marker
            for old in locations
            if old.startswith("file:") and marker in old
        }
        for old in before - {here + "/"}:
            for table, column in LOCATIONS:
                connection.execute(
                    f"UPDATE {table} SET {column} = replace({column}, ?, ?)", (old, here + "/")
                )


def intact_champion(root: Path, name: str, alias: str) -> int | None:
    """Return the version with this alias, if its run is still there.

    Importing MLflow to ask would take seconds.
    """
    query = """SELECT version FROM registered_model_aliases
        JOIN model_versions USING (name, version)
        WHERE name = ? AND alias = ?
        AND run_id IN (SELECT run_uuid FROM runs WHERE lifecycle_stage = 'active')"""
    if not (root / "mlflow.db").exists():
        return None
    with closing(sqlite3.connect(root / "mlflow.db", timeout=30)) as connection:
        found = connection.execute(query, (name, alias)).fetchone()
    return found and int(found[0])
