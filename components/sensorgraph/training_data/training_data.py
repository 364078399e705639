"""Scaled normal history: what a detector learns from."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from sensorgraph.core.readings import Readings
from sensorgraph.core.storage import read_arrays, write_arrays
from sensorgraph.core.stretches import last_true
from sensorgraph.core.types import Array
from sensorgraph.relations.graph import Graph
from sensorgraph.signals.habits.habits import HabitRows
from sensorgraph.signals.history import History
from sensorgraph.signals.preparation import Preparation


@dataclass(frozen=True)
class TrainingData:
    # of each column; a sensor with several columns is named again at the end
    sensors: tuple[str, ...]
    values: Array  # [rows, sensors] float32, without routines. Detectors get it without gaps
    starts: Array  # [rows] true where a segment begins; no window crosses one
    habits: HabitRows | None = None  # held out
    times: Array | None = None  # [rows] in microseconds, also for rows without times
    relations: Graph | None = None  # the relation network's

    def __len__(self) -> int:
        return len(self.values)

    @property
    def habit_rows(self) -> HabitRows:
        return self.habits or HabitRows.none(len(self))

    def as_history(self, preparation: Preparation) -> History:
        """Return it with its routines, as the relation network takes it."""
        assert self.times is not None
        scaler = preparation.scaler
        is_timed = isinstance(preparation.period[0], str)
        scaled = preparation.habit_stream().add_routines(self.times, self.values)
        quantities = preparation.signals.quantities
        step = preparation.pace.step
        return History(quantities, scaled, scaler.low, scaler.span, self.times, step, is_timed)

    def targets(self, context: int) -> Array:
        """Return the rows that have `context` earlier rows in their segment."""
        return np.flatnonzero(np.arange(len(self)) - last_true(self.starts).clip(0) >= context)

    def runs(self, targets: Array, context: int, most: int) -> Iterator[tuple[Array, bool]]:
        """Yield runs of consecutive targets, each with its context in front, and whether a break
        precedes it.
        """
        breaks = np.flatnonzero((np.diff(targets) > 1) | self.starts[targets[1:]]) + 1
        for begin, end in pairwise([0, *breaks, len(targets)]):
            for first in range(begin, end, most):
                last = targets[min(first + most, end) - 1]
                yield self.values[targets[first] - context : last + 1], first == begin

    def save(self, path: Path) -> None:
        Readings(self.sensors, self.values, self.times, starts=self.starts).save(path)
        write_arrays(path.with_suffix(".safetensors"), vars(self.habit_rows))

    @classmethod
    def load(cls, path: Path) -> "TrainingData":
        stored = Readings.load(path)
        assert stored.starts is not None
        habits = HabitRows(**read_arrays(path.with_suffix(".safetensors")))
        values = np.array(stored.values, order="C")
        return cls(stored.sensors, values, stored.starts, habits, stored.time)
