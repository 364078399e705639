"""Store a workspace's incidents, verdicts and maintenance windows, whoever writes them."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import sqlalchemy as sql

from sensorgraph.core.errors import SensorgraphError, storable
from sensorgraph.core.time import Moment, tick_of
from sensorgraph.incidents import matching, transitions
from sensorgraph.incidents.database import Database, url_of
from sensorgraph.incidents.incident import Incident, IncidentState, Scope, Verdict, short_id
from sensorgraph.incidents.seen import Seen
from sensorgraph.incidents.sightings import Sightings
from sensorgraph.incidents.silences import MaintenanceWindow, dismissals_among, silencer_of
from sensorgraph.incidents.tables import (
    INCIDENTS,
    MAINTENANCE,
    VERDICTS,
    read_incidents,
    read_windows,
    row_of,
    row_of_verdict,
    row_of_window,
)
from sensorgraph.signals.learned_verdicts import ANSWERS, Answer, LearnedVerdicts

TEST_DATA = "test data"  # as a recording, where it does not carry on from the history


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

    def incidents(self, asset: str, seen_since: int | None = None) -> list[Incident]:
        """Return an asset's incidents, oldest first: all, or those that have not ended before a
        tick.
        """
        with self.database.transaction() as connection:
            return read_incidents(
                connection,
                _of(asset) if seen_since is None else _not_over_before(asset, seen_since),
            )

    def unended(self, asset: str) -> list[Incident]:
        """Return an asset's incidents that are open or learned."""
        with self.database.transaction() as connection:
            return read_incidents(connection, _unended(asset))

    def named(self, names: Collection[str]) -> list[Incident]:
        with self.database.transaction() as connection:
            return read_incidents(connection, INCIDENTS.c.id.in_(names))

    def count(self, asset: str) -> int:
        with self.database.transaction() as connection:
            return (
                connection.scalar(
                    sql.select(sql.func.count()).select_from(INCIDENTS).where(_of(asset))
                )
                or 0
            )

    def incident(self, name: str) -> Incident | None:
        with self.database.transaction() as connection:
            return next(iter(read_incidents(connection, INCIDENTS.c.id == storable(name))), None)

    def open_incidents(self, only: str | None = None) -> list[Incident]:
        """Return the open incidents of all assets, or of `only` one."""
        with self.database.transaction() as connection:
            return read_incidents(
                connection, _of(only) & (INCIDENTS.c.state == IncidentState.OPEN.value)
            )

    def unanswered(self, only: str | None = None) -> dict[str, tuple[int, Incident]]:
        """Count each asset's incidents that need an answer, and return the count with the newest of
        the most urgent.
        """
        query = sql.select(INCIDENTS.c.asset, INCIDENTS.c.id).where(
            _of(only), INCIDENTS.c.needs_answer
        )
        with self.database.transaction() as connection:
            rows = connection.execute(
                query.order_by(INCIDENTS.c.priority_rank, INCIDENTS.c.start, INCIDENTS.c.id)
            ).all()
            counts, newest = Counter(row.asset for row in rows), {row.asset: row.id for row in rows}
            by_id = {
                one.id: one
                for one in read_incidents(connection, INCIDENTS.c.id.in_(newest.values()))
            }
        return {asset: (counts[asset], by_id[name]) for asset, name in newest.items()}

    def end(self, name: str, moment: Moment) -> None:
        with self.database.transaction() as connection:
            for incident in read_incidents(connection, INCIDENTS.c.id == name):
                _update(connection, transitions.end(incident, moment))

    def record(self, asset: str, sightings: Sightings) -> list[str]:
        """Merge sightings into the stored incidents, and return the ids of those that are new."""
        with self.database.transaction() as connection:
            seen, windows = sightings.of(asset), _windows(connection, asset)
            stored = read_incidents(
                connection,
                _not_over_before(asset, sightings.start)
                | INCIDENTS.c.id.in_([one.id for one in seen]),
            )
            before = {
                one.id: one
                for one in stored
                if one.asset == asset and sightings.is_on_the_clock_of(one)
            }
            answered = INCIDENTS.c.id.in_(sql.select(VERDICTS.c.incident))
            dismissed = [
                one
                for one in dismissals_among(read_incidents(connection, answered))
                if one.asset == asset
            ]
            after, shown = dict(before), set()
            for sighting in seen:
                if known := after.get(sighting.id) or matching.find(
                    list(before.values()), sighting, seen
                ):
                    shown.add(known.id)
                    after[known.id] = transitions.update(after[known.id], sighting)
                elif sightings.since is None or tick_of(sighting.seen) > sightings.since:
                    new = replace(
                        sighting, id=_free_id(connection, sighting), hindsight=sightings.hindsight
                    )
                    new = replace(new, silenced_by=silencer_of(new, dismissed, windows))
                    connection.execute(INCIDENTS.insert().values(row_of(new)))
                    after[new.id] = new
            for name, old in before.items():
                if name not in shown and sightings.ends(old):
                    after[name] = transitions.end(old)
                if after[name] != old:
                    _update(connection, _silenced_anew(after[name], dismissed, windows))
        return [name for name in after if name not in before]

    def correct(self, asset: str, sightings: Sightings, after: int) -> list[Incident]:
        """Put right what was seen after a tick, as those rows have changed.

        Returns the incidents that it deletes.
        """
        with self.database.transaction() as connection:
            stored = read_incidents(
                connection, _not_over_before(asset, min(after, sightings.start))
            )
            changed, withdrawn = sightings.corrections(asset, stored, after)
            for incident in changed:
                _update(connection, incident)
            connection.execute(
                INCIDENTS.delete().where(INCIDENTS.c.id.in_([one.id for one in withdrawn]))
            )
        return withdrawn

    def mark(
        self, name: str, answer: str, note: str | None = None, saw: Scope | None = None
    ) -> Incident:
        """Answer an incident, and return it. Earlier answers are kept.

        The verdict covers what the person `saw`: by default, the incident as it is now.
        """
        return self.mark_all([Seen(name, saw)], answer, note)[0]

    def mark_all(
        self, incidents: Sequence[Seen], answer: str, note: str | None = None
    ) -> list[Incident]:
        """Give several incidents the same answer, and return them.

        If one cannot be answered, none is.
        """
        if answer not in ANSWERS:
            raise SensorgraphError(f"{answer!r} is no verdict. Use {', '.join(ANSWERS)}.")
        by_id = {storable(seen.id): seen for seen in incidents}
        with self.database.transaction() as connection:
            stored = {one.id: one for one in read_incidents(connection, INCIDENTS.c.id.in_(by_id))}
            for name, seen in by_id.items():
                if name not in stored:
                    raise SensorgraphError(
                        f"there is no incident {name!r}. See `sensorgraph incidents --all`."
                    )
                seen.check(stored[name])
                _answer(
                    connection, stored[name], answer, note, seen.scope or stored[name].as_shown()
                )
            for asset in {str(one.asset) for one in stored.values()}:
                stored |= _refresh(connection, asset)
        return [stored[name] for name in by_id]

    def withdraw(self, name: str, note: str | None = None) -> Incident | MaintenanceWindow:
        """Take back an incident's verdict or a maintenance window, and return the one or the
        other.
        """
        with self.database.transaction() as connection:
            for window in read_windows(connection, MAINTENANCE.c.id == storable(name)):
                return _store_window(connection, replace(window, is_withdrawn=True))
            for incident in read_incidents(connection, INCIDENTS.c.id == storable(name)):
                if incident.verdict:
                    _answer(connection, incident, None, note, None)
                    return _refresh(connection, str(incident.asset))[incident.id]
                instead = f" It is silenced by {incident.silenced_by}." * bool(incident.silenced_by)
                raise SensorgraphError(f"the incident {name} has no verdict to withdraw.{instead}")
        raise SensorgraphError(
            f"there is no incident or maintenance window {name!r}. See `sensorgraph silences`."
        )

    def windows(self, asset: str | None) -> list[MaintenanceWindow]:
        """Return the maintenance windows of an asset or of all, with those that were withdrawn."""
        with self.database.transaction() as connection:
            return _windows(connection, asset)

    def add_window(
        self, asset: str, start: Moment, end: Moment, note: str | None = None
    ) -> MaintenanceWindow:
        name = short_id(asset, start, end, _time_after(()))
        with self.database.transaction() as connection:
            return _store_window(
                connection, MaintenanceWindow(name, asset, start, end, note and storable(note))
            )

    def follow_champion(self, asset: str, learned: LearnedVerdicts) -> None:
        """Close the open incidents that the champion has `learned` are normal, and reopen those
        that it has not.
        """
        with self.database.transaction() as connection:
            for incident in read_incidents(connection, _unended(asset)):
                if (followed := transitions.follow_champion(incident, learned)) != incident:
                    _update(connection, followed)

    def rename_sensors(self, asset: str, renamed: Mapping[str, str]) -> None:
        """Give the sensors of an asset's incidents and verdicts their present names."""
        if not renamed:
            return
        with self.database.transaction() as connection:
            for old in read_incidents(connection, _of(asset)):
                if (new := old.with_present_names(renamed)) != old:
                    _update(connection, new)
                    connection.execute(VERDICTS.delete().where(VERDICTS.c.incident == old.id))
                    for verdict in new.verdicts:
                        _insert_verdict(connection, new, verdict)

    def rename_asset(self, asset: str, name: str) -> None:
        with self.database.transaction() as connection:
            for incident in read_incidents(connection, _of(asset)):
                _update(connection, replace(incident, asset=name))
            for window in _windows(connection, asset):
                row = row_of_window(replace(window, asset=name))
                connection.execute(
                    MAINTENANCE.update().where(MAINTENANCE.c.id == window.id).values(row)
                )

    def delete_asset(self, asset: str) -> None:
        with self.database.transaction() as connection:
            own = sql.select(INCIDENTS.c.id).where(_of(asset))
            connection.execute(VERDICTS.delete().where(VERDICTS.c.incident.in_(own)))
            connection.execute(INCIDENTS.delete().where(_of(asset)))
            connection.execute(MAINTENANCE.delete().where(MAINTENANCE.c.asset == asset))

    def restore(
        self, asset: str, incidents: Sequence[Incident], windows: Sequence[MaintenanceWindow] = ()
    ) -> None:
        """Add the incidents, verdicts and windows that the ledger lacks, as it does in a clone."""
        with self.database.transaction() as connection:
            stored = {one.id: one for one in read_incidents(connection, _of(asset))}
            answered = set()
            for incident in incidents:
                if incident.id not in stored:
                    connection.execute(
                        INCIDENTS.insert().values(row_of(replace(incident, asset=asset)))
                    )
                known = (
                    {verdict.time for verdict in stored[incident.id].verdicts}
                    if incident.id in stored
                    else set()
                )
                for verdict in incident.verdicts:
                    if verdict.time not in known:
                        _insert_verdict(connection, incident, verdict)
                        answered.add(incident.id)
            is_withdrawn = {
                window.id: window.is_withdrawn for window in _windows(connection, asset)
            }
            for window in windows:
                if window.id not in is_withdrawn or window.is_withdrawn > is_withdrawn[window.id]:
                    _store_window(connection, replace(window, asset=asset))
            if answered:
                _refresh(connection, asset, answered)


def _answer(
    connection: sql.Connection,
    incident: Incident,
    answer: Answer | None,
    note: str | None,
    saw: Scope | None,
) -> None:
    verdict = Verdict(_time_after(incident.verdicts), answer, note and storable(note), saw)
    answered = transitions.answer(incident, verdict)
    _insert_verdict(connection, answered, verdict)
    _update(connection, answered)


def _windows(connection: sql.Connection, asset: str | None) -> list[MaintenanceWindow]:
    return read_windows(connection, sql.true() if asset is None else MAINTENANCE.c.asset == asset)


def _store_window(connection: sql.Connection, window: MaintenanceWindow) -> MaintenanceWindow:
    connection.execute(MAINTENANCE.delete().where(MAINTENANCE.c.id == window.id))
    connection.execute(MAINTENANCE.insert().values(row_of_window(window)))
    _refresh(connection, window.asset)
    return window


def _refresh(
    connection: sql.Connection, asset: str, answered: Collection[str] = ()
) -> dict[str, Incident]:
    """Work out again which of an asset's incidents are silenced and which need an answer.

    Return them by id.

    Those that were just `answered` are written again in any case.
    """
    stored, windows = read_incidents(connection, _of(asset)), _windows(connection, asset)
    listed = set(
        connection.scalars(sql.select(INCIDENTS.c.id).where(_of(asset), INCIDENTS.c.needs_answer))
    )
    dismissed = dismissals_among(stored)
    refreshed = {old.id: _silenced_anew(old, dismissed, windows) for old in stored}
    for old, new in zip(stored, refreshed.values()):
        if new != old or new.needs_answer != (new.id in listed) or new.id in answered:
            _update(connection, new)
    return refreshed


def _silenced_anew(
    incident: Incident, dismissed: Sequence[Incident], windows: Sequence[MaintenanceWindow]
) -> Incident:
    """Check a stored incident's silence.

    One that people have been told of is not silenced by a later dismissal.
    """
    silencer = (
        None
        if incident.verdict
        else silencer_of(incident, dismissed if incident.silenced_by else (), windows)
    )
    return replace(incident, silenced_by=silencer)


def _of(asset: str | None) -> sql.ColumnElement[bool]:
    return sql.true() if asset is None else INCIDENTS.c.asset == asset


def _unended(asset: str) -> sql.ColumnElement[bool]:
    return _of(asset) & INCIDENTS.c.state.in_(
        [IncidentState.OPEN.value, IncidentState.LEARNED.value]
    )


def _not_over_before(asset: str, tick: int) -> sql.ColumnElement[bool]:
    return _unended(asset) | (_of(asset) & (INCIDENTS.c.seen >= tick))


def _time_after(verdicts: Sequence[Verdict]) -> str:
    """Return the present, or a later time if a verdict came from a machine whose clock is ahead."""
    just_after = [
        datetime.fromisoformat(verdict.time) + timedelta(microseconds=1) for verdict in verdicts
    ]
    return max([datetime.now(UTC), *just_after]).isoformat(timespec="microseconds")


def _update(connection: sql.Connection, incident: Incident) -> None:
    connection.execute(
        INCIDENTS.update().where(INCIDENTS.c.id == incident.id).values(row_of(incident))
    )


def _insert_verdict(connection: sql.Connection, incident: Incident, verdict: Verdict) -> None:
    connection.execute(VERDICTS.insert().values(row_of_verdict(incident.id, verdict)))


def _free_id(connection: sql.Connection, sighting: Incident) -> str:
    name = short_id(sighting.asset, sighting.recording, sighting.id)
    while connection.scalar(sql.select(INCIDENTS.c.id).where(INCIDENTS.c.id == name)):
        name = short_id(name)
    return name
