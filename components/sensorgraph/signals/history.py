"""The rows that habits and relations are learned from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sensorgraph.core.stretches import last_true
from sensorgraph.core.types import Array
from sensorgraph.signals.habit_sources import HabitSource, HabitSourceStream


@dataclass(frozen=True)
class History:
    """Normal rows in time order.

    Attributes:
        columns: Names that mean the same quantity in every model.
        scaled: [rows, columns] as (value - low) / span. NaN where a reading is missing or withheld.
        low: [columns].
        span: [columns].
        times: [rows] in microseconds, also for rows without times.
        step: The microseconds from row to row.
        is_timed: Whether the rows came with times.
    """

    columns: Sequence[str]
    scaled: Array
    low: Array
    span: Array
    times: Array
    step: int
    is_timed: bool

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def values(self) -> Array:
        """The rows in the columns' own units."""
        return np.asarray(self.scaled * np.float32(self.span) + np.float32(self.low))

    def take(self, rows: slice) -> "History":
        return replace(self, scaled=self.scaled[rows], times=self.times[rows])

    def held(self) -> "History":
        """Return it with the last reading in each gap, or the first in a gap at the beginning."""
        is_known = ~np.isnan(self.scaled)
        if is_known.all():
            return self
        rows = np.maximum(last_true(is_known), is_known.argmax(0))
        return replace(self, scaled=np.take_along_axis(self.scaled, rows, 0))

    def compute(self, sources: Sequence[HabitSource]) -> Array:
        """Return some habit sources, as [rows, sources]."""
        stream = HabitSourceStream(sources, self.columns)
        return stream.push(self.times, self.values, np.isnan(self.scaled))
