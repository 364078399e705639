"""Raise incidents about the data itself: the feed is silent or frozen, or a sensor is dead, stuck
or garbled, or an input is outside the training data.
"""

from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from sensorgraph.core.stretches import last_true, run_lengths, runs
from sensorgraph.core.time import Moment, tick_of
from sensorgraph.core.types import Array
from sensorgraph.incidents import transitions
from sensorgraph.incidents.incident import (
    DataProblem,
    Incident,
    Priority,
    PriorityChange,
    SensorEvidence,
    short_id,
)
from sensorgraph.signals.preparation import Preparation
from sensorgraph.signals.rows import Quality, Rows
from sensorgraph.signals.timing.pace import MONTH
from sensorgraph.signals.timing.pauses import LEAST_ROWS
from sensorgraph.signals.timing.timeline import RegularRows

UNFAMILIAR_MARGIN = 0.1  # of an input's range


@dataclass
class Failure:
    problem: DataProblem
    start: int
    raised: int
    seen: int
    sensors: dict[int, float] = field(default_factory=dict)  # with the reading of each

    @property
    def id(self) -> str:
        return short_id(self.problem, self.start, self.raised)


class _Streaks:
    """Finds where a problem has gone on for long enough: in one of the sensors, or in the whole
    feed.
    """

    STATE = ("lengths", "began")

    def __init__(self, patience: Array) -> None:
        self.patience = patience  # in rows
        self.lengths, self.began = np.zeros((2, len(patience)), np.int64)

    def push(self, clock: Array, failing: Array) -> Iterator[tuple[int, int, int, int]]:
        """Yield each streak's place in `failing`, the tick at which it began, and its first and
        last row too many.
        """
        for place in (
            np.flatnonzero(failing.any(0) | (self.lengths > 0)).tolist() if len(clock) else ()
        ):
            lengths = run_lengths(failing[:, place], before=self.lengths[place])
            first_rows = np.arange(len(clock)) - lengths + 1
            began = np.where(
                first_rows < 0, self.began[place], clock[first_rows.clip(0, len(clock) - 1)]
            )
            self.lengths[place], self.began[place] = lengths[-1], began[-1]
            for first, end in runs(lengths >= self.patience[place]).tolist():
                yield place, int(began[first]), first, end - 1


class DataIncidentTracker:
    STATE = ("streaks", "heard", "newest", "step", "failures")

    def __init__(
        self, preparation: Preparation, moment: Callable[[int], Moment], kept: int | None
    ) -> None:
        self.preparation = preparation
        self.signals = preparation.signals
        self.pace = preparation.pace
        self.moment, sensors = moment, self.signals.sensors
        self.least = max(LEAST_ROWS, self.pace.hour // 2)
        self.silence = max(preparation.pauses.feed, self.least)
        self.streaks: dict[DataProblem, _Streaks] = {
            "dead": _Streaks(np.maximum(preparation.pauses.of(sensors), self.least)),
            "frozen": _Streaks(np.array([self.least])),
            "rate": _Streaks(np.array([self.least])),
            "garbled": _Streaks(np.ones(len(sensors))),
            "stuck": _Streaks(np.ones(len(sensors))),  # its check has waited already
            "unfamiliar": _Streaks(np.full(len(sensors), self.pace.repeat)),
        }
        scaler = preparation.scaler
        ends = scaler.unscale(np.array([[-UNFAMILIAR_MARGIN], [1 + UNFAMILIAR_MARGIN]]))
        self.familiar = np.where(preparation.is_input, ends, [[-np.inf], [np.inf]])
        self.heard: int | None = None  # the last row with data, unless the machine was off
        self.newest: int | None = None
        self.step = 1  # ticks from row to row
        self.failures: deque[Failure] = deque(maxlen=kept)

    def push(self, checked: Rows, steps: RegularRows, observed: Array) -> None:
        """Update the incidents with some rows. `observed` is [rows, sensors]."""
        clock = checked.clock
        if not len(clock):
            return
        self.step = 1 if steps.readings.time is None else self.pace.ticks(1)
        self.newest = int(clock[-1])
        found = list(self._silences(clock, steps.empty, steps.off))
        running = ~steps.empty & ~steps.off
        rows = slice(None) if running.all() else running
        low, high = self.familiar
        problems: dict[DataProblem, Array] = {
            "dead": np.isnan(observed) & ~checked.has(Quality.NEW_STATE)[:, : observed.shape[1]],
            "garbled": checked.has(Quality.GARBLED),
            "stuck": checked.has(Quality.STUCK),
            "frozen": checked.all_have(Quality.FROZEN),
            "rate": checked.all_have(Quality.ODD_RATE),
            "unfamiliar": (checked.values < low) | (checked.values > high),
        }
        for problem, failing in problems.items():
            found += self._failures(problem, clock[rows], failing[rows], observed[rows])
        for failure in sorted(found, key=lambda failure: failure.raised):
            self._note(failure)

    def incidents(self) -> list[Incident]:
        return [self._describe(failure) for failure in self.failures]

    def forget(self, names: Collection[str]) -> None:
        """Drop those of some incidents that are too long ago to come back."""
        tick = self.pace.step // self.step  # in microseconds
        for old in [failure for failure in self.failures if failure.id in names]:
            if old.problem != "unfamiliar" and not self.pace.is_repeat(
                ((self.newest or 0) - old.seen - self.silence * self.step) * tick, MONTH
            ):
                self.failures.remove(old)

    def _silences(self, clock: Array, empty: Array, off: Array) -> Iterator[Failure]:
        before = np.append(
            np.nan if self.heard is None else self.heard, np.where(off, np.nan, clock)
        )
        heard = before[last_true(np.append(True, ~empty))]
        self.heard = None if np.isnan(heard[-1]) else int(heard[-1])
        for row in np.flatnonzero(clock - heard[:-1] > self.silence * self.step):
            last_silent = int(clock[row]) - self.step * int(not empty[row])
            yield Failure("silent", int(heard[row]) + self.step, int(clock[row]), last_silent)

    def _failures(
        self, problem: DataProblem, clock: Array, failing: Array, observed: Array
    ) -> Iterator[Failure]:
        of_sensors = failing.ndim > 1
        places = failing[:, : len(self.signals.sensors)] if of_sensors else failing[:, None]
        for place, began, first, last in self.streaks[problem].push(clock, places):
            began -= self.preparation.stuck.rows[place] * self.step if problem == "stuck" else 0
            sensors = {place: float(observed[first, place])} if of_sensors else {}
            yield Failure(problem, began, int(clock[first]), int(clock[last]), sensors)

    def _note(self, new: Failure) -> None:
        tick = self.pace.step // self.step  # in microseconds
        for old in reversed(self.failures):
            again = self.pace.is_repeat(
                (new.start - old.seen) * tick, (old.seen - old.start) * tick
            )
            together = abs(new.start - old.start) <= self.least * self.step
            if old.problem == new.problem and (
                together or (again and new.sensors.keys() <= old.sensors.keys())
            ):
                old.seen, old.sensors = max(old.seen, new.seen), new.sensors | old.sensors
                return
        # That the model is outside its training data is reported once.
        if new.problem != "unfamiliar" or all(old.problem != new.problem for old in self.failures):
            self.failures.append(new)

    def _describe(self, failure: Failure) -> Incident:
        start, sensors = self.moment(failure.start), []
        for sensor, reading in sorted(failure.sensors.items()):
            name = self.signals.sensors[sensor]
            kind, share = self.signals.kind(name), round(1 / len(failure.sensors), 4)
            observed = kind.show(reading) if np.isfinite(reading) else None
            unit = self.preparation.settings_of(name).unit
            sensors.append(
                SensorEvidence(name, kind.name, share, observed=observed, since=start, unit=unit)
            )
        priority: Priority = "notice" if failure.problem == "unfamiliar" else "warning"
        incident = Incident(
            id=failure.id,
            kind="data",
            problem=failure.problem,
            start=start,
            raised=self.moment(failure.raised),
            seen=self.moment(failure.seen),
            sensors=tuple(sensors),
            priorities=(PriorityChange(self.moment(failure.raised), priority),),
        )
        return incident if failure.seen == self.newest else transitions.end(incident)


def without_stuck(incidents: Sequence[Incident], of_data: Sequence[Incident]) -> list[Incident]:
    """Leave out the incidents that a stuck sensor raised before it was known to be stuck."""
    stuck = [one for one in of_data if one.problem == "stuck"]

    def explains(cause: Incident, incident: Incident) -> bool:
        in_time = tick_of(cause.start) <= tick_of(incident.raised) <= tick_of(cause.raised)
        return in_time and any(entry.sensor in incident.main_sensors for entry in cause.sensors)

    return [
        incident for incident in incidents if not any(explains(cause, incident) for cause in stuck)
    ]
