"""Search the ledger without reading every record, which for thousands of incidents would take
seconds.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import sqlalchemy as sql

from sensorgraph.core.names import key
from sensorgraph.incidents.incident import Incident, IncidentState
from sensorgraph.incidents.ledger import Ledger
from sensorgraph.incidents.tables import INCIDENTS, VERDICTS

Shown = Literal["unanswered", "open", "all"]
READ_AT_ONCE = 10_000  # a database limits a query's parameters


class Listed(NamedTuple):
    """What the ledger's columns say of an incident."""

    id: str
    asset: str
    state: str
    start: int
    seen: int
    needs_answer: bool
    sensors: str  # the keys of its suspects, a line each
    pattern: str  # the same for incidents that are alike
    is_dismissal: bool
    silenced_by: str | None
    priority_rank: int

    @property
    def is_open(self) -> bool:
        return self.state == IncidentState.OPEN

    def has_sensor(self, name: str) -> bool:
        return key(name) in self.sensors.split("\n")


def search(
    ledger: Ledger, asset: str | None = None, shown: Shown = "all", text: str = ""
) -> list[Listed]:
    """List incidents: those that need an answer first, and then in the order of `place_of`.

    Each word of the `text` must be part of a sensor's name, a note, the asset's name or the id.
    """
    chosen = {
        "unanswered": INCIDENTS.c.needs_answer,
        "open": INCIDENTS.c.state == IncidentState.OPEN.value,
    }
    condition = chosen.get(shown, sql.true()) & (
        sql.true() if asset is None else INCIDENTS.c.asset == asset
    )
    notes: dict[str, str] = {}
    with ledger.database.transaction() as connection:
        rows = connection.execute(
            sql.select(*(INCIDENTS.c[name] for name in Listed._fields)).where(condition)
        ).all()
        if text:
            noted = sql.select(VERDICTS.c.incident, VERDICTS.c.note).where(
                VERDICTS.c.note.is_not(None)
            )
            for name, note in connection.execute(noted):
                notes[name] = f"{notes.get(name, '')}\n{key(note)}"
    found = list(map(Listed._make, rows))
    for word in key(text).split():
        found = [
            one
            for one in found
            if word in f"{one.sensors}\n{one.asset.lower()}\n{one.id}{notes.get(one.id, '')}"
        ]
    return sorted(
        found,
        key=lambda one: (
            not one.needs_answer,
            place_of(one.priority_rank, one.is_open, one.start, one.id),
        ),
    )


def place_of(rank: int, is_open: bool, start: int, name: str) -> tuple[int, bool, int, str]:
    """Return the key that lists the most urgent first, then the open ones, and then the newest."""
    return -rank, not is_open, -start, name


def in_full(ledger: Ledger, listed: Sequence[Listed]) -> list[Incident]:
    """Read the records of some listed incidents, in the same order."""
    parts = (listed[first : first + READ_AT_ONCE] for first in range(0, len(listed), READ_AT_ONCE))
    by_id = {one.id: one for part in parts for one in ledger.named([one.id for one in part])}
    return [by_id[one.id] for one in listed if one.id in by_id]
