"""Regular rows with a quality flag for each cell."""

from dataclasses import dataclass, fields, replace
from enum import IntFlag
from typing import Any, Self

import numpy as np

from sensorgraph.core.types import Array


class Quality(IntFlag):
    """What is wrong with a cell. A sound reading has no flag."""

    MISSING = 1
    HELD = 2  # a reading was due, and an earlier one takes its place
    GARBLED = 4  # it was an error code, and is missing too
    STUCK = 8
    FROZEN = 16  # the whole feed repeats itself
    DISTRUSTED = 32  # it is garbled, stuck or frozen, or has just been
    ODD_RATE = 64  # the rows come at another rate than the model learned
    OFF_PACE = 128  # they do, or have just done so
    NEW_STATE = 256  # one that the history never had. Its columns are missing
    BEYOND_LIMIT = 512  # of those that the user has set
    EXCUSED = 1024  # inputs that the history never had have driven it out of its own range
    DRAGGED = 2048  # the row is in a burst of other sensors

    UNKNOWN = MISSING | DISTRUSTED


@dataclass(frozen=True)
class Rows:
    """Consecutive rows of a model's columns.

    Attributes:
        clock: [rows] times in microseconds, or row numbers.
        values: [rows, columns], NaN where a reading is missing.
        raw: [rows, kept_raw] the readings of `Signals.kept_raw`.
        quality: [rows, columns] flags of `Quality`.
        rounding: [rows, columns] the step to which a reading is rounded, if that is coarser than
            in the history, and otherwise 0.
        habit_sources: [rows, sources] calendar profiles and delayed readings, NaN where unknown.
        starts: [rows] whether each begins a segment.
        usable: [rows] whether the machine is on and something was read.
        timed: Whether the clock has times.
    """

    clock: Array
    values: Array
    raw: Array
    quality: Array
    rounding: Array
    habit_sources: Array
    starts: Array
    usable: Array
    timed: bool

    def __len__(self) -> int:
        return len(self.clock)

    @property
    def times(self) -> Array | None:
        return self.clock if self.timed else None

    @property
    def hidden(self) -> Array:
        """A mask of the cells that must not serve as a source."""
        return np.asarray(self.has(Quality.UNKNOWN | Quality.EXCUSED) | (self.rounding > 0))

    def has(self, flags: Quality) -> Array:
        """Return a mask of the cells that have any of some flags."""
        return np.asarray(self.quality & flags.value != 0)

    def all_have(self, flags: Quality) -> Array:
        """Return a mask of the rows that have any of some flags that apply to whole rows."""
        return np.asarray(self.quality[:, 0] & flags.value != 0)

    def take(self, rows: Array | slice) -> Self:
        return replace(self, **{name: getattr(self, name)[rows] for name in ARRAYS})

    def last(self, count: int) -> Self:
        """Return a copy of the last rows."""
        return self.take(np.arange(len(self))[-count:])

    def after(self, earlier: Self | None) -> Self:
        """Join them to the rows before, if there are any."""
        if earlier is None:
            return self
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(earlier, name), getattr(self, name)]) for name in ARRAYS
        }
        return replace(self, **arrays)


ARRAYS = [field.name for field in fields(Rows) if field.name != "timed"]
