"""Recognise one sensor that stands still while the others go on.

How long a healthy sensor may repeat its reading is learned for each, as a set point may do so for
days.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sensorgraph.core.stretches import RECURRENCE, last_true, runs
from sensorgraph.core.types import Array

LEAST_ROWS = 10
LEAST_MOVES = 100  # a sensor with fewer has not shown how long it may rest
RESTING = 0.2  # of the rows, for a sensor such as a pitch angle that mostly stands still
HEADROOM = 4  # times its usual longest rest
NEAR = 0.05  # of its range. A sensor that rests at zero will rest beside it if there is a leak
BEYOND = 1e38  # a reading that has left the range is a deviation, whether or not it stands still


@dataclass(frozen=True)
class StuckLimits:
    """By column."""

    # of repeats, after which it is stuck; 0 if it never is
    rows: list[int]
    # the ranges, each as its two ends, within which it may stand for any time
    rests: list[list[list[float]]]

    @classmethod
    def fit(cls, values: Array, can_stick: Sequence[bool]) -> "StuckLimits":
        # a stalled logger is no sensor's habit
        moving = values[np.append(True, (values[1:] != values[:-1]).any(1))]
        limits, rests = zip(
            *(
                _limit_and_rests(column) if can else (0, [])
                for column, can in zip(moving.T, can_stick)
            )
        )
        return cls(list(limits), list(rests))


def _limit_and_rests(column: Array) -> tuple[int, list[list[float]]]:
    if np.count_nonzero(np.abs(np.diff(column)) > 0) < LEAST_MOVES:
        return 0, []
    low = float(np.nanmin(column))
    high = float(np.nanmax(column))
    rests = [[-BEYOND, low], [0.0, 0.0], [high, BEYOND]]
    pauses = runs(column[1:] == column[:-1])
    lengths = pauses[:, 1] - pauses[:, 0]
    held = column[pauses[:, 0]]
    values, counts = np.unique(held[lengths >= LEAST_ROWS], return_counts=True)
    if (counts >= RECURRENCE).sum() > LEAST_ROWS:  # it is logged coarsely, and may rest anywhere
        return HEADROOM * int(lengths.max()), rests

    # A failed sensor hardly sticks twice at one value.
    margin = NEAR * (high - low)
    rests += [[value - margin, value + margin] for value in values[counts > 1].tolist()]
    is_elsewhere = ~np.isin(held, [low, 0, high, *values[counts >= RECURRENCE]])
    if lengths[held != 0].sum() > RESTING * len(column):  # with an offset, it would rest elsewhere
        is_elsewhere = held != 0
    longest = np.sort(np.append(lengths[is_elsewhere], [0] * RECURRENCE))[-RECURRENCE]
    return max(HEADROOM * int(longest), LEAST_ROWS), rests


class StuckDetector:
    """Applies `StuckLimits` to one stream of rows."""

    STATE = ("previous", "repeated")

    def __init__(self, limits: StuckLimits, columns: int) -> None:
        self.limits, self.rests = np.array(limits.rows), limits.rests
        self.previous, self.repeated = np.full(columns, np.nan), np.zeros(columns, int)

    def push(self, values: Array) -> Array:
        """Return whether each reading of [rows, columns] is stuck.

        A row in which nothing moves does not count.
        """
        stuck = np.zeros(values.shape, bool)
        if not len(values):
            return stuck
        same = np.vstack([values[:1] == self.previous, values[1:] == values[:-1]])
        repeating, before = np.flatnonzero(same.any(0) & (self.limits > 0)), self.repeated
        self.previous, self.repeated = values[-1].copy(), np.zeros_like(before)
        moves = np.cumsum(~(same | np.isnan(values)).all(1))
        for column in repeating:
            low, high = np.array(self.rests[column], values.dtype).reshape(-1, 2).T
            readings = values[:, column, None]
            resting = ((readings >= low) & (readings <= high)).any(1)
            changed = last_true(~same[:, column] | resting)
            repeated = moves - np.where(changed >= 0, moves[changed], -before[column])
            stuck[:, column], self.repeated[column] = repeated >= self.limits[column], repeated[-1]
        return stuck
