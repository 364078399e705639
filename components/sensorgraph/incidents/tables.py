"""The ledger's tables, and the conversion of records to and from their rows."""

import json

import sqlalchemy as sql

from sensorgraph.core.errors import SensorgraphError, storable
from sensorgraph.core.names import key
from sensorgraph.core.storage import check_format
from sensorgraph.core.time import tick_of
from sensorgraph.core.types import Json
from sensorgraph.incidents.incident import Incident, Verdict, oldest_first
from sensorgraph.incidents.silences import MaintenanceWindow, dismissals_among
from sensorgraph.migrations.ledger import migrate_ledger

LEDGER_FORMAT = 5

_SCHEMA = sql.MetaData()
ABOUT = sql.Table("sensorgraph_ledger", _SCHEMA, sql.Column("format", sql.Integer, nullable=False))
INCIDENTS = sql.Table(
    "sensorgraph_incidents",
    _SCHEMA,
    sql.Column("id", sql.Text, primary_key=True),
    sql.Column("asset", sql.Text, nullable=False, index=True),
    # JSON. The other columns repeat parts of it, for queries
    sql.Column("record", sql.Text, nullable=False),
    sql.Column("state", sql.Text, nullable=False),
    sql.Column("start", sql.BigInteger, nullable=False),  # a tick
    sql.Column("needs_answer", sql.Boolean, nullable=False),
    sql.Column("seen", sql.BigInteger, nullable=False),  # a tick
    sql.Column("sensors", sql.Text, nullable=False),
    sql.Column("pattern", sql.Text, nullable=False),
    sql.Column("is_dismissal", sql.Boolean, nullable=False),
    sql.Column("silenced_by", sql.Text),
    sql.Column("priority_rank", sql.Integer, nullable=False),
)
# With these, a round of the monitor costs the same however many incidents there are.
INDEXES = [
    sql.Index(f"sensorgraph_incidents_by_{name}", INCIDENTS.c.asset, INCIDENTS.c[name])
    for name in ("state", "seen")
]
VERDICTS = sql.Table(
    "sensorgraph_verdicts",
    _SCHEMA,
    sql.Column("incident", sql.Text, sql.ForeignKey(INCIDENTS.c.id), primary_key=True),
    sql.Column("time", sql.Text, primary_key=True),  # ISO 8601, UTC
    sql.Column("verdict", sql.Text, nullable=False),
    sql.Column("note", sql.Text),
    sql.Column("scope", sql.Text),  # JSON
)
MAINTENANCE = sql.Table(
    "sensorgraph_maintenance",
    _SCHEMA,
    sql.Column("id", sql.Text, primary_key=True),
    sql.Column("asset", sql.Text, nullable=False, index=True),
    sql.Column("record", sql.Text, nullable=False),  # JSON
)
WITHDRAWN = "withdrawn"  # as a verdict


def row_of(incident: Incident) -> Json:
    return {
        "id": incident.id,
        "asset": incident.asset,
        "record": json.dumps(incident.to_record(), allow_nan=False),
        "state": incident.state.value,
        "start": tick_of(incident.start),
        "seen": tick_of(incident.seen),
        "needs_answer": incident.needs_answer,
        "sensors": storable("\n".join(map(key, incident.suspects))),
        "pattern": incident.pattern,
        "is_dismissal": bool(dismissals_among([incident])),
        "silenced_by": incident.silenced_by,
        "priority_rank": incident.rank,
    }


def row_of_verdict(incident: str, verdict: Verdict) -> Json:
    scope = verdict.scope and json.dumps(verdict.scope.to_json(), allow_nan=False)
    return verdict.to_json() | {
        "incident": incident,
        "verdict": verdict.answer or WITHDRAWN,
        "scope": scope,
    }


def read_incidents(connection: sql.Connection, chosen: sql.ColumnElement[bool]) -> list[Incident]:
    """Read some incidents with their verdicts, oldest first."""
    verdicts: dict[str, list[Verdict]] = {}
    rows = connection.execute(sql.select(VERDICTS).join(INCIDENTS).where(chosen))
    for row in sorted(rows, key=lambda row: row.time):
        answer = None if row.verdict == WITHDRAWN else row.verdict
        scope = row.scope and json.loads(row.scope)
        verdict = Verdict.from_json(
            {"time": row.time, "verdict": answer, "note": row.note, "scope": scope}
        )
        verdicts.setdefault(row.incident, []).append(verdict)
    incidents = (
        Incident.from_record(json.loads(record) | {"verdicts": verdicts.get(name, ())})
        for name, record in connection.execute(
            sql.select(INCIDENTS.c.id, INCIDENTS.c.record).where(chosen)
        )
    )
    return sorted(incidents, key=oldest_first)


def row_of_window(window: MaintenanceWindow) -> Json:
    return {"id": window.id, "asset": window.asset, "record": json.dumps(vars(window))}


def read_windows(
    connection: sql.Connection, chosen: sql.ColumnElement[bool]
) -> list[MaintenanceWindow]:
    """Read some maintenance windows, the earliest first."""
    records = connection.scalars(sql.select(MAINTENANCE.c.record).where(chosen))
    windows = (MaintenanceWindow(**json.loads(record)) for record in records)
    return sorted(windows, key=lambda window: (tick_of(window.start), window.id))


def create_or_migrate(connection: sql.Connection, location: str) -> None:
    """Make the tables, or bring older ones up to date.

    The caller's transaction makes that all or nothing.
    """
    if not sql.inspect(connection).has_table(ABOUT.name):
        _SCHEMA.create_all(connection)
        connection.execute(ABOUT.insert().values(format=LEDGER_FORMAT))
        return
    version = connection.scalar(sql.select(ABOUT.c.format))
    check_format(version, location, LEDGER_FORMAT)
    if version != LEDGER_FORMAT:
        try:
            migrate_ledger(connection, version)
            _rebuild_derived_parts(connection)
        except (ValueError, KeyError) as error:
            cause = " ".join(str(error).split())
            raise SensorgraphError(
                f"{location}: the ledger cannot be migrated ({cause}). Restore it."
            ) from None
        connection.execute(ABOUT.update().values(format=LEDGER_FORMAT))


def _rebuild_derived_parts(connection: sql.Connection) -> None:
    """Create missing tables and indexes, and fill each incident's columns from its record."""
    _SCHEMA.create_all(connection)
    for index in INDEXES:
        index.create(connection, checkfirst=True)
    for incident in read_incidents(connection, sql.true()):
        update = INCIDENTS.update().where(INCIDENTS.c.id == incident.id)
        connection.execute(update.values(row_of(incident)))
