"""A level that grows or shrinks steadily, such as a disk's fill.

It never returns, so it is its pace that has a normal.

Unlike a counter it scatters by more than it grows in a row, so the pace is taken over many rows.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sensorgraph.core.ewma import smooth
from sensorgraph.core.readings import Readings
from sensorgraph.core.time import DAY, UNTIMED_STEP
from sensorgraph.core.types import Array
from sensorgraph.signals.kinds.measurement import Measurement, is_usual_code

# of the history. Each must show the same pace, and be longer than a day, which rises and falls by
# itself
PARTS = 5
STEADY = 0.35  # the share by which a part's pace may differ
# times its scatter, by which it must grow in each part. Its pace is taken over as long as that
# takes
CLEAR = 6


@dataclass(frozen=True)
class Growth(Measurement):
    """It stays a level until the rows are on their final clock. `Paces` then takes over."""

    name = "growth"
    has_range = False
    is_linear = False

    pace: float  # a day
    rows: float  # over which the pace is averaged

    @staticmethod
    def fits(days: Array, known: Array) -> bool:
        if days[-1] - days[0] < PARTS or len(known) < PARTS * CLEAR**2:
            return False
        pace = (known[-1] - known[0]) / (days[-1] - days[0])
        if abs(known[-1] - known[0]) < np.ptp(known) / 2:
            return False
        for part in np.array_split(np.arange(len(known)), PARTS):
            own, scatter = _line(days[part], known[part])
            if (
                not abs(own - pace) < STEADY * abs(pace)
                or abs(own) * np.ptp(days[part]) < CLEAR * scatter
            ):
                return False
        return True

    @classmethod
    def fit(cls, days: Array, known: Array, step: int | None) -> "Growth":
        pace, scatter = _line(days, known)
        in_days = min(CLEAR * scatter / (abs(pace) or np.inf), np.ptp(days) / PARTS**2)
        return cls(pace, max(float(in_days * DAY / (step or UNTIMED_STEP)), 2))

    @property
    def parts(self) -> list[str]:
        return [" as a pace"]

    def describe(self) -> str:
        return (
            f"a level that {'grows' if self.pace > 0 else 'falls'} by {abs(self.pace):.3g} a day, "
            "taken as its pace"
        )


def _line(days: Array, known: Array) -> tuple[float, float]:
    """Return the slope of a straight line through some readings, and their scatter around it."""
    days, known = days - days.mean(), known - known.mean()
    slope = float(days @ known / (days @ days or 1))
    return slope, float((known - slope * days).std())


def in_days(rows: Readings, first_row: int = 0) -> Array:
    return ((rows.clock + first_row) * UNTIMED_STEP if rows.time is None else rows.time) / DAY


class Paces:
    """Turns levels into their pace for a day. A stream starts at the usual one."""

    STATE = ("averages", "rows_seen")

    def __init__(self, growths: Mapping[int, Growth], step: int | None) -> None:
        self.growths, self.step = growths, (step or UNTIMED_STEP) / DAY
        self.averages: dict[int, Array] = {}  # of how far each is ahead of its usual pace
        self.rows_seen = 0

    def push(self, rows: Readings, values: Array) -> Array:
        """Return the rows' `values`, with paces in the place of levels."""
        if not self.growths:
            return values
        days, values = in_days(rows, self.rows_seen), values.copy()
        self.rows_seen += len(rows)
        for column, growth in self.growths.items():
            levels = values[:, column]
            # or it would echo for days
            levels[is_usual_code(levels)] = np.nan
            if (known := ~np.isnan(levels)).any():
                ahead = (levels - growth.pace * days)[known, None]
                average = smooth(
                    ahead, self.averages.setdefault(column, ahead[0].copy()), 1 / growth.rows
                )
                levels[known] = growth.pace + (ahead - average)[:, 0] / (
                    (growth.rows - 1) * self.step
                )
        return values
