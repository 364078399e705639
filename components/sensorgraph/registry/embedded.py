"""The default MLflow store: SQLite and a folder of artifacts, inside the workspace."""

import sqlite3
from contextlib import closing
from pathlib import Path

from filelock import FileLock

from sensorgraph.core.errors import SensorgraphError, TransientError
from sensorgraph.core.storage import atomic_write
from sensorgraph.migrations.mlflow_store import ensure_current_schema, sqlite_uri
from sensorgraph.workspace.paths import PRIVATE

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
                MlflowClient(sqlite_uri(scratch)).search_experiments()
        try:
            ensure_current_schema(database, root / PRIVATE)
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
    return sqlite_uri(database)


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
