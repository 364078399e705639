"""The ledger's tables, and their migration from earlier formats."""

import json

import sqlalchemy as sql

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.storage import check_format
from sensorgraph.core.time import tick_of
from sensorgraph.core.types import Json
from sensorgraph.incidents.incident import Incident, IncidentState

LEDGER_FORMAT = 2  # 1 had no `state` and no `start`

_SCHEMA = sql.MetaData()
ABOUT = sql.Table("sensorgraph_ledger", _SCHEMA, sql.Column("format", sql.Integer, nullable=False))
INCIDENTS = sql.Table(
    "sensorgraph_incidents",
    _SCHEMA,
    sql.Column("id", sql.Text, primary_key=True),
    sql.Column("asset", sql.Text, nullable=False, index=True),
    sql.Column("record", sql.Text, nullable=False),  # JSON. The other columns repeat parts of it, for queries
    sql.Column("state", sql.Text, nullable=False),
    sql.Column("start", sql.BigInteger, nullable=False),  # a tick
)
VERDICTS = sql.Table(
    "sensorgraph_verdicts",
    _SCHEMA,
    sql.Column("incident", sql.Text, sql.ForeignKey(INCIDENTS.c.id), primary_key=True),
    sql.Column("time", sql.Text, primary_key=True),  # ISO 8601, UTC
    sql.Column("verdict", sql.Text, nullable=False),
    sql.Column("note", sql.Text),
)


def row_of(incident: Incident) -> Json:
    return {
        "id": incident.id,
        "asset": incident.asset,
        "record": json.dumps(incident.to_record(), allow_nan=False),
        "state": incident.state.value,
        "start": tick_of(incident.start),
    }


def create_or_migrate(connection: sql.Connection, location: str) -> None:
    """Make the tables, or bring older ones up to date. The caller's transaction makes that all or nothing."""
    if not sql.inspect(connection).has_table(ABOUT.name):
        _SCHEMA.create_all(connection)
        connection.execute(ABOUT.insert().values(format=LEDGER_FORMAT))
        return
    version = connection.scalar(sql.select(ABOUT.c.format))
    check_format(version, location, LEDGER_FORMAT)
    if version == 1:
        try:
            _migrate_format_1(connection)
        except (ValueError, KeyError) as error:
            cause = " ".join(str(error).split())
            raise SensorgraphError(f"{location}: the ledger cannot be migrated ({cause}). Restore it.") from None
        connection.execute(ABOUT.update().values(format=LEDGER_FORMAT))


def _migrate_format_1(connection: sql.Connection) -> None:
    # Altering the table keeps the rights that were granted on it. SQLite adds a required column only with a default.
    connection.exec_driver_sql(f"ALTER TABLE {INCIDENTS.name} ADD COLUMN state TEXT NOT NULL DEFAULT ''")
    connection.exec_driver_sql(f"ALTER TABLE {INCIDENTS.name} ADD COLUMN start BIGINT NOT NULL DEFAULT 0")
    for text in connection.scalars(sql.select(INCIDENTS.c.record)).all():
        record = json.loads(text)
        if record["end"] is not None:
            record["state"] = IncidentState.ENDED
        elif record["learned"]:
            record |= {"state": IncidentState.LEARNED, "end": record["seen"]}
        incident = Incident.from_record(record)
        connection.execute(INCIDENTS.update().where(INCIDENTS.c.id == incident.id).values(row_of(incident)))
