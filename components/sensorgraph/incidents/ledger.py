"""Store a workspace's incidents and verdicts, whoever writes them: a run, the scoring flow, the service or a person."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import sqlalchemy as sql

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.time import Moment, tick_of
from sensorgraph.incidents import matching, transitions
from sensorgraph.incidents.database import Database, url_of
from sensorgraph.incidents.incident import Incident, IncidentState, Verdict, oldest_first, short_id
from sensorgraph.incidents.tables import INCIDENTS, VERDICTS, row_of
from sensorgraph.preparation.feedback import ANSWERS, LearnedVerdicts

TEST_DATA = "test data"  # as a recording, where it does not carry on from the history


@dataclass(frozen=True)
class Sightings:
    """The incidents that one model found in some rows."""

    incidents: Sequence[Incident]
    interval: int | None  # of the model's rows
    since: int | None = None  # the rows up to this tick were scored before, and only warmed the model up
    until: int | None = None  # the last row's tick. Given, whatever was open before it and did not show has ended
    recording: str | None = None  # a name for rows that have no times, and are not numbered as the history is
    hindsight: bool = False  # they were found in a history that had been declared normal


class Ledger:
    """Stores incidents and verdicts. Each method is one transaction."""

    def __init__(self, database: Database) -> None:
        self.database = database

    @classmethod
    def of(cls, root: Path) -> "Ledger":
        return cls(Database(url_of(root)))

    @classmethod
    def in_memory(cls) -> "Ledger":
        return cls(Database(sql.URL.create("sqlite")))

    def incidents(self, asset: str) -> list[Incident]:
        """Return an asset's incidents, oldest first."""
        with self.database.transaction() as connection:
            return _read(connection, _of(asset))

    def incident(self, name: str) -> Incident | None:
        with self.database.transaction() as connection:
            return next(iter(_read(connection, INCIDENTS.c.id == _storable(name))), None)

    def open_incidents(self, only: str | None = None) -> list[Incident]:
        """Return the open incidents of all assets, or of `only` one."""
        with self.database.transaction() as connection:
            return _read(connection, _of(only) & (INCIDENTS.c.state == IncidentState.OPEN.value))

    def unanswered(self, only: str | None = None) -> dict[str, tuple[int, Incident]]:
        """Count each asset's incidents that have no verdict, and return the count with the newest of them."""
        without_verdict = INCIDENTS.c.id.not_in(sql.select(VERDICTS.c.incident))
        query = sql.select(INCIDENTS.c.asset, INCIDENTS.c.id).where(_of(only), without_verdict)
        with self.database.transaction() as connection:
            rows = connection.execute(query.order_by(INCIDENTS.c.start, INCIDENTS.c.id)).all()
            counts, newest = Counter(row.asset for row in rows), {row.asset: row.id for row in rows}
            by_id = {one.id: one for one in _read(connection, INCIDENTS.c.id.in_(newest.values()))}
        return {asset: (counts[asset], by_id[name]) for asset, name in newest.items()}

    def end(self, name: str, moment: Moment) -> None:
        with self.database.transaction() as connection:
            for incident in _read(connection, INCIDENTS.c.id == name):
                _update(connection, transitions.end(incident, moment))

    def record(self, asset: str, sightings: Sightings) -> list[str]:
        """Merge sightings into the stored incidents, and return the ids of those that are new."""
        with self.database.transaction() as connection:
            before = {one.id: one for one in _read(connection, _of(asset)) if _is_on_the_same_clock(one, sightings)}
            after, shown = dict(before), set()
            seen = [
                replace(found, asset=asset, interval=sightings.interval, recording=sightings.recording)
                for found in sightings.incidents
            ]
            for sighting in seen:
                if known := after.get(sighting.id) or matching.find(list(before.values()), sighting, seen):
                    shown.add(known.id)
                    after[known.id] = transitions.update(after[known.id], sighting)
                elif sightings.since is None or tick_of(sighting.seen) > sightings.since:
                    new = replace(sighting, id=_free_id(connection, sighting), hindsight=sightings.hindsight)
                    connection.execute(INCIDENTS.insert().values(row_of(new)))
                    after[new.id] = new
            for name, old in before.items():
                if name not in shown and _has_gone(old, sightings):
                    after[name] = transitions.end(old)
                if after[name] != old:
                    _update(connection, after[name])
        return [name for name in after if name not in before]

    def mark(self, name: str, answer: str, note: str | None = None) -> Incident:
        """Answer an incident, and return it. Earlier answers are kept."""
        if answer not in ANSWERS:
            raise SensorgraphError(f"{answer!r} is no verdict. Use {', '.join(ANSWERS)}.")
        with self.database.transaction() as connection:
            if not (found := _read(connection, INCIDENTS.c.id == _storable(name))):
                raise SensorgraphError(f"there is no incident {name!r}. See `sensorgraph incidents --all`.")
            verdict = Verdict(_time_after(found[0].verdicts), answer, note and _storable(note))
            answered = transitions.answer(found[0], verdict)
            _insert_verdict(connection, answered, verdict)
            _update(connection, answered)
        return answered

    def follow_champion(self, asset: str, learned: LearnedVerdicts) -> None:
        """Close the open incidents that the champion has `learned` are normal, and reopen those that it has not."""
        with self.database.transaction() as connection:
            for incident in _read(connection, _of(asset) & (INCIDENTS.c.state != IncidentState.ENDED.value)):
                if (followed := transitions.follow_champion(incident, learned)) != incident:
                    _update(connection, followed)

    def restore(self, asset: str, incidents: Sequence[Incident]) -> None:
        """Add the incidents and verdicts that the ledger lacks, as it does in a clone."""
        with self.database.transaction() as connection:
            stored = {one.id: one for one in _read(connection, _of(asset))}
            for incident in incidents:
                if incident.id not in stored:
                    connection.execute(INCIDENTS.insert().values(row_of(replace(incident, asset=asset))))
                known = {verdict.time for verdict in stored[incident.id].verdicts} if incident.id in stored else set()
                for verdict in incident.verdicts:
                    if verdict.time not in known:
                        _insert_verdict(connection, incident, verdict)


def _of(asset: str | None) -> sql.ColumnElement[bool]:
    return sql.true() if asset is None else INCIDENTS.c.asset == asset


def _storable(text: str) -> str:
    """Drop the characters that no database stores."""
    return text.replace("\0", "").encode(errors="replace").decode()


def _time_after(verdicts: Sequence[Verdict]) -> str:
    """Return the present, or a later time if a verdict came from a machine whose clock is ahead."""
    just_after = [datetime.fromisoformat(verdict.time) + timedelta(microseconds=1) for verdict in verdicts]
    return max([datetime.now(UTC), *just_after]).isoformat(timespec="microseconds")


def _is_on_the_same_clock(stored: Incident, sightings: Sightings) -> bool:
    return stored.recording == sightings.recording and stored.is_timed == (sightings.interval is not None)


def _has_gone(unseen: Incident, sightings: Sightings) -> bool:
    """Return whether an incident that did not show is over. A lasting one ends only under a model that follows it."""
    is_past = sightings.until is not None and tick_of(unseen.seen) < sightings.until
    return unseen.is_open and unseen.kind != "lasting" and is_past


def _read(connection: sql.Connection, chosen: sql.ColumnElement[bool]) -> list[Incident]:
    verdicts: dict[str, list[Verdict]] = {}
    rows = connection.execute(sql.select(VERDICTS).join(INCIDENTS).where(chosen))
    for row in sorted(rows, key=lambda row: row.time):
        verdicts.setdefault(row.incident, []).append(Verdict(row.time, row.verdict, row.note))
    incidents = (
        Incident.from_record(json.loads(record) | {"verdicts": verdicts.get(name, ())})
        for name, record in connection.execute(sql.select(INCIDENTS.c.id, INCIDENTS.c.record).where(chosen))
    )
    return sorted(incidents, key=oldest_first)


def _update(connection: sql.Connection, incident: Incident) -> None:
    connection.execute(INCIDENTS.update().where(INCIDENTS.c.id == incident.id).values(row_of(incident)))


def _insert_verdict(connection: sql.Connection, incident: Incident, verdict: Verdict) -> None:
    connection.execute(VERDICTS.insert().values(incident=incident.id, **verdict.to_json()))


def _free_id(connection: sql.Connection, sighting: Incident) -> str:
    name = short_id(sighting.asset, sighting.recording, sighting.id)
    while connection.scalar(sql.select(INCIDENTS.c.id).where(INCIDENTS.c.id == name)):
        name = short_id(name)
    return name
