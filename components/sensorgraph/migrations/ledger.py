"""Migrate the ledger's tables and records.

1   Incidents as JSON records, and verdicts.
2   Adds an incident's state, a verdict's scope, and maintenance windows.
3   Adds the column `seen`.
4   Adds the columns for searching and for silences.
5   Adds an incident's priorities, and the column `priority_rank`.
"""

import json

import sqlalchemy as sql

from sensorgraph.core.types import Json
from sensorgraph.migrations.priorities import first_priority

# The format that added each column. SQLite adds a required column only with a default.
ADDED_COLUMNS = (
    (2, "sensorgraph_incidents", "state TEXT NOT NULL DEFAULT ''"),
    (2, "sensorgraph_incidents", "start BIGINT NOT NULL DEFAULT 0"),
    (2, "sensorgraph_incidents", "needs_answer BOOLEAN NOT NULL DEFAULT TRUE"),
    (2, "sensorgraph_verdicts", "scope TEXT"),
    (3, "sensorgraph_incidents", "seen BIGINT NOT NULL DEFAULT 0"),
    (4, "sensorgraph_incidents", "sensors TEXT NOT NULL DEFAULT ''"),
    (4, "sensorgraph_incidents", "pattern TEXT NOT NULL DEFAULT ''"),
    (4, "sensorgraph_incidents", "is_dismissal BOOLEAN NOT NULL DEFAULT FALSE"),
    (4, "sensorgraph_incidents", "silenced_by TEXT"),
    (5, "sensorgraph_incidents", "priority_rank INTEGER NOT NULL DEFAULT 1"),
)


def migrate_ledger(connection: sql.Connection, version: int) -> None:
    """Bring the existing tables from `version` to the current format.

    The caller then creates the tables and indexes that are missing, and derives each incident's
    columns from its record. Tables are altered, not replaced, to keep the rights granted on them.
    """
    for added_in, table, column in ADDED_COLUMNS:
        if version < added_in:
            connection.exec_driver_sql(f"ALTER TABLE {table} ADD COLUMN {column}")
    rows = connection.execute(sql.text("SELECT id, record FROM sensorgraph_incidents")).all()
    update = sql.text("UPDATE sensorgraph_incidents SET record = :record WHERE id = :id")
    for incident_id, text in rows:
        record = json.loads(text)
        if version == 1:
            record |= _state_of(record)
        record["priorities"] = first_priority(record)
        connection.execute(update, {"id": incident_id, "record": json.dumps(record)})


def _state_of(record: Json) -> Json:
    if record["end"] is not None:
        return {"state": "ended"}
    return {"state": "learned", "end": record["seen"]} if record["learned"] else {}
