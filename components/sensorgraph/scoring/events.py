"""Merge alarms into events. Memory is constant."""

from collections import deque

from sensorgraph.core.scores import Scores
from sensorgraph.core.stretches import runs
from sensorgraph.core.types import Array, Json
from sensorgraph.incidents.detection.diagnosis import Diagnosis, EvidenceTotals


class EventTracker:
    STATE = ("event", "quiet")

    def __init__(self, diagnosis: Diagnosis, merge_gap: int, kept: int | None) -> None:
        """Start with no events, and remember the latest `kept`."""
        self.diagnosis, self.merge_gap = diagnosis, merge_gap
        self.ended: deque[Json] = deque(maxlen=kept)
        self.ended_in_all = 0
        self.event: EvidenceTotals | None = None
        self.quiet = 0  # rows since the last alarm

    def push(self, rows: Scores, onsets: Array, sizes: Array, hidden: Array) -> None:
        """Take in some rows.

        `sizes` of z and `hidden` are [rows, sensors], for those rows that are alarms or shifted.
        """
        done = flagged = 0
        for start, end in runs(rows.alarm | rows.shifted):
            self._wait(start - done)
            self.event = self.event or self.diagnosis.tally(int(rows.clock[start]))
            self.event.add(rows, slice(start, end), onsets)
            own = slice(flagged, flagged + end - start)
            self.event.add_residuals(sizes[own], hidden[own])
            flagged = own.stop
            self.quiet, done = 0, end
        self._wait(len(rows) - done)

    def close(self) -> None:
        if self.event:
            self.ended.append(self.diagnosis.event(self.event, ongoing=False))
            self.ended_in_all += 1
        self.event = None

    def latest(self, after: int = 0) -> list[Json]:
        """Return the events, oldest first, without the first `after` that ever ended.

        The last may be `ongoing`.
        """
        forgotten = self.ended_in_all - len(self.ended)
        ended = list(self.ended)[max(after - forgotten, 0) :]
        return [*ended, self.diagnosis.event(self.event, ongoing=True)] if self.event else ended

    def _wait(self, rows: int) -> None:
        self.quiet += rows
        if self.quiet > self.merge_gap:
            self.close()
