"""The workspace's own MLflow store, as another release of MLflow left it."""

import sqlite3
from contextlib import closing

import pytest
import sqlalchemy
from alembic import command
from alembic.script import ScriptDirectory
from mlflow.store.db.utils import InitialBase, _get_alembic_config

from sensorgraph import SensorgraphError

KEPT_TABLES = ["experiments", "runs", "registered_models", "model_versions", "model_version_tags"]
KEPT_TABLES += ["registered_model_aliases"]


def with_older_schema(database, migrations_behind):
    """Rebuild the store by MLflow's own migrations, but for the last few, and put its rows back."""
    current = database.rename(database.with_name("current.db"))
    url = f"sqlite:///{database}"
    config, engine = _get_alembic_config(url), sqlalchemy.create_engine(url)
    revision = list(ScriptDirectory.from_config(config).walk_revisions())[
        migrations_behind
    ].revision
    InitialBase.metadata.create_all(engine)
    with engine.begin() as connection:
        config.attributes["connection"] = connection
        command.upgrade(config, revision)
    engine.dispose()
    with closing(sqlite3.connect(database)) as connection, connection:
        connection.execute("ATTACH ? AS today", [str(current)])
        for table in KEPT_TABLES:
            columns = ", ".join(
                row[1] for row in connection.execute(f"PRAGMA main.table_info({table})")
            )
            connection.execute(
                f"INSERT OR REPLACE INTO main.{table} SELECT {columns} FROM today.{table}"
            )
    return revision


def dump(database):
    with closing(sqlite3.connect(database)) as connection:
        return list(connection.iterdump())


def test_an_older_store_is_backed_up_and_migrated_once(finished, workspace):
    revision = with_older_schema(database := workspace.root / "mlflow.db", migrations_behind=12)
    before, backup = dump(database), workspace.root / f".sensorgraph/backups/mlflow-{revision}.db"
    said = workspace.cli("models")
    assert "is migrated to MLflow" in said and str(backup) in said and dump(backup) == before
    assert workspace.registry.listing("plant") == finished.registry.listing("plant")
    assert workspace.registry.load_uri("models:/plant@champion").sensors
    assert list(backup.parent.iterdir()) == [backup]


def test_a_newer_or_damaged_store_is_refused_and_left_as_it_is(workspace):
    with (
        closing(sqlite3.connect(database := workspace.root / "mlflow.db")) as connection,
        connection,
    ):
        connection.execute("UPDATE alembic_version SET version_num = 'from_the_future'")
    before = database.read_bytes()
    with pytest.raises(
        SensorgraphError, match=r"mlflow\.db: MLflow .* cannot migrate it .*from_the_future"
    ):
        workspace.registry.versions("plant")
    assert database.read_bytes() == before
    database.write_text("junk" * 100)
    with pytest.raises(SensorgraphError, match=r"mlflow\.db: the registry is damaged"):
        workspace.registry.versions("plant")
