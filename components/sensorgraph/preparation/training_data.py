"""Scaled normal history: what a detector learns from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from sensorgraph.core.readings import Readings
from sensorgraph.core.storage import read_arrays, write_arrays
from sensorgraph.core.stretches import last_true
from sensorgraph.core.types import Array
from sensorgraph.preparation.habits.habits import Delay, HabitRows


@dataclass(frozen=True)
class TrainingData:
    # of each column; a sensor with several columns is named again at the end
    sensors: tuple[str, ...]
    values: Array  # [rows, sensors] float32, without gaps or routines
    starts: Array  # [rows] true where a segment begins; no window crosses one
    habits: HabitRows | None = None  # held out
    delays: Sequence[Delay] = ()

    def __len__(self) -> int:
        return len(self.values)

    @property
    def habit_rows(self) -> HabitRows:
        return self.habits or HabitRows.none(len(self))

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
        Readings(self.sensors, self.values, starts=self.starts, notes={"delays": self.delays}).save(
            path
        )
        write_arrays(path.with_suffix(".safetensors"), vars(self.habit_rows))

    @classmethod
    def load(cls, path: Path) -> "TrainingData":
        stored = Readings.load(path)
        assert stored.starts is not None
        habits = HabitRows(**read_arrays(path.with_suffix(".safetensors")))
        delays = [Delay(*delay) for delay in stored.notes["delays"]]
        return cls(
            stored.sensors, np.array(stored.values, order="C"), stored.starts, habits, delays
        )
