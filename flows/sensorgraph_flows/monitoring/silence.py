"""Raise an incident while a source sends nothing, and not only once its next row shows the gap."""

import time

from sensorgraph.core.readings import Readings
from sensorgraph.core.time import SECOND, UNITS, UNTIMED_STEP, microseconds, moved, tick_of
from sensorgraph.core.types import Json
from sensorgraph.incidents.incident import Incident, PriorityChange, short_id
from sensorgraph.incidents.sightings import Sightings
from sensorgraph.lifecycle.recorder import interval_of
from sensorgraph.scoring.live import LiveScorer
from sensorgraph_flows.monitoring.stream import AssetStream
from sensorgraph_flows.notifications.incident_messages import MessageContext

LEAST = 30 * UNITS["min"]
UPDATE_SECONDS = 60  # of an incident that is open


class SilenceDetector:
    def __init__(self, stream: AssetStream, after: str | None) -> None:
        self.stream, self.after = stream, after
        self.may_be_open = True  # from before a restart
        self.updated = float("-inf")

    def check(self) -> list[Json]:
        """Raise or update the incident after a fetch that brought nothing, and return the messages
        that this left.
        """
        stream, state = self.stream, self.stream.store.state
        if state.heard is None:
            stream.store.note(heard=time.time())
            return []
        quiet = round(time.time() - state.heard) * SECOND
        step, patience = step_and_patience(stream.live, self.after)
        if quiet <= patience or time.monotonic() - self.updated < UPDATE_SECONDS:
            return []
        if not isinstance(newest := stream.store.newest(), str):  # it has never spoken
            return []
        start, seen = moved(newest, step), moved(newest, max(quiet, step))
        silence = Incident(
            id=short_id("silent", start),
            kind="data",
            problem="silent",
            start=start,
            raised=seen,
            seen=seen,
            priorities=(PriorityChange(seen, "warning"),),
        )
        stream.reporter.ledger.record(stream.paths.asset, Sightings([silence], step))
        self.may_be_open, self.updated = True, time.monotonic()
        return stream.reporter.tell(self._open(), self._context())

    def end(self, rows: Readings) -> list[Json]:
        """End the incident, as these rows have come.

        They may fill the gap, if it was only the line that was down.
        """
        if not self.may_be_open:
            return []
        last_silent = rows.moment(
            int(rows.clock[0]) - step_and_patience(self.stream.live, self.after)[0]
        )
        for found in self._open():
            self.stream.reporter.ledger.end(found.id, max(found.start, last_silent, key=tick_of))
        self.may_be_open, self.updated = False, float("-inf")
        return self.stream.reporter.tell([], self._context())

    def _open(self) -> list[Incident]:
        going_on = self.stream.reporter.ledger.open_incidents(self.stream.paths.asset)
        return [
            found for found in going_on if found.problem == "silent" and found.recording is None
        ]

    def _context(self) -> MessageContext:
        return MessageContext(self.stream.live.version if self.stream.live else None)


def step_and_patience(live: LiveScorer | None, after: str | None) -> tuple[int, int]:
    """Return the step between rows, and the longest pause that is no incident.

    `after` sets the second.
    """
    step, usual = UNTIMED_STEP, 0
    if live:
        step = interval_of(live.model, timed=True) or step
        usual = live.model.preparation.pauses.feed * step
    return step, microseconds(after) if after else max(usual, LEAST)
