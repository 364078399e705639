"""Find incidents of the data itself: the feed is silent or frozen, or some of its sensors are dead."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from sensorgraph.core.stretches import last_true, run_lengths, runs
from sensorgraph.core.types import Array
from sensorgraph.incidents import transitions
from sensorgraph.incidents.incident import DataProblem, Incident, SensorEvidence, short_id
from sensorgraph.preparation.prepare import Preparation
from sensorgraph.preparation.timing.pauses import LEAST_ROWS

REPEAT_BLOCKS = 6  # a feed that fails again this soon has not been mended


@dataclass
class _Outage:
    problem: DataProblem
    start: int
    raised: int
    seen: int
    sensors: list[int] = field(default_factory=list)


class OutageDetector:
    def __init__(self, preparation: Preparation, moment: Callable[[int], int | str], kept: int | None) -> None:
        self.signals, self.pace, self.moment = preparation.signals, preparation.pace, moment
        pauses, least = preparation.pauses, max(LEAST_ROWS, self.pace.block // 2)
        self.least, self.silence = least, max(pauses.feed, least)
        # The arrays have a place for each sensor that may be dead, and a last one for the frozen feed.
        self.patience = np.append(pauses.of(self.signals.sensors), least).clip(least)
        self.lengths, self.began = np.zeros((2, len(self.patience)), np.int64)
        self.heard: int | None = None  # the last row with data, unless the machine was off
        self.newest: int | None = None
        self.step = 1  # ticks from row to row
        self.outages: deque[_Outage] = deque(maxlen=kept)

    def push(self, clock: Array, timed: bool, missing: Array, frozen: Array, empty: Array, off: Array) -> None:
        """Look for outages in some rows. `missing` is [rows, sensors]."""
        if not len(clock):
            return
        self.step, self.newest = self.pace.ticks(1) if timed else 1, int(clock[-1])
        running = ~empty & ~off
        failing = np.column_stack([missing, frozen])[running]
        found = [*self._silences(clock, empty, off), *self._failures(clock[running], failing)]
        for outage in sorted(found, key=lambda outage: outage.raised):
            self._note(outage)

    def _silences(self, clock: Array, empty: Array, off: Array) -> Iterator[_Outage]:
        before = np.append(np.nan if self.heard is None else self.heard, np.where(off, np.nan, clock))
        heard = before[last_true(np.append(True, ~empty))]
        self.heard = None if np.isnan(heard[-1]) else int(heard[-1])
        for row in np.flatnonzero(clock - heard[:-1] > self.silence * self.step):
            last_silent = int(clock[row]) - self.step * int(not empty[row])
            yield _Outage("silent", int(heard[row]) + self.step, int(clock[row]), last_silent)

    def _failures(self, clock: Array, failing: Array) -> Iterator[_Outage]:
        if not len(clock) or not (failing.any() or self.lengths.any()):
            return
        lengths = run_lengths(failing, before=self.lengths)
        first_rows = np.arange(len(clock))[:, None] - lengths + 1
        began = np.where(first_rows < 0, self.began, clock[first_rows.clip(0, len(clock) - 1)])
        self.lengths, self.began = lengths[-1], began[-1]
        too_long = lengths >= self.patience
        for place in np.flatnonzero(too_long.any(0)).tolist():
            sensors = [place] if place < len(self.signals.sensors) else []
            problem: DataProblem = "dead" if sensors else "frozen"
            for first, end in runs(too_long[:, place]):
                yield _Outage(problem, int(began[first, place]), int(clock[first]), int(clock[end - 1]), [*sensors])

    def _note(self, new: _Outage) -> None:
        for old in reversed(self.outages):
            again = new.start - old.seen <= REPEAT_BLOCKS * self.pace.block * self.step
            together = abs(new.start - old.start) <= self.least * self.step
            if old.problem == new.problem and (together or (again and set(new.sensors) <= set(old.sensors))):
                old.seen, old.sensors = max(old.seen, new.seen), sorted({*old.sensors, *new.sensors})
                return
        self.outages.append(new)

    def incidents(self) -> list[Incident]:
        return [self._describe(outage) for outage in self.outages]

    def _describe(self, outage: _Outage) -> Incident:
        names, start = [self.signals.sensors[sensor] for sensor in outage.sensors], self.moment(outage.start)
        incident = Incident(
            id=short_id(outage.problem, outage.start, outage.raised),
            kind="data",
            problem=outage.problem,
            start=start,
            raised=self.moment(outage.raised),
            seen=self.moment(outage.seen),
            sensors=tuple(
                SensorEvidence(name, self.signals.kind(name).name, round(1 / len(names), 4), since=start)
                for name in names
            ),
        )
        return incident if outage.seen == self.newest else transitions.end(incident)
