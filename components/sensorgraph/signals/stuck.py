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


@dataclass(frozen=True)
class StuckLimits:
    """By column."""

    # of repeats, after which it is stuck; 0 if it never is
    rows: list[int]
    # values at which it may stand for any time
    rests: list[list[float]]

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


def _limit_and_rests(column: Array) -> tuple[int, list[float]]:
    if np.count_nonzero(np.abs(np.diff(column)) > 0) < LEAST_MOVES:
        return 0, []
    pauses = runs(column[1:] == column[:-1])
    lengths, held = pauses[:, 1] - pauses[:, 0], column[pauses[:, 0]]
    values, counts = np.unique(held[lengths >= LEAST_ROWS], return_counts=True)
    rests = np.union1d(values[counts >= RECURRENCE], [np.nanmin(column), np.nanmax(column), 0])
    longest = np.sort(np.append(lengths[~np.isin(held, rests)], [0] * RECURRENCE))[-RECURRENCE]
    if lengths[held != 0].sum() > RESTING * len(column):  # with an offset, it would rest elsewhere
        longest = np.sort(np.append(lengths[held != 0], [0] * RECURRENCE))[-RECURRENCE]
    if len(rests) > LEAST_ROWS:  # it is logged coarsely, and may rest anywhere
        return HEADROOM * int(lengths.max()), []
    plateaus = values[counts > 1]  # as at a limit. A failed sensor hardly sticks twice at one value
    return max(HEADROOM * int(longest), LEAST_ROWS), np.union1d(rests, plateaus).tolist()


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
            resting = np.isin(values[:, column], np.array(self.rests[column], values.dtype))
            changed = last_true(~same[:, column] | resting)
            repeated = moves - np.where(changed >= 0, moves[changed], -before[column])
            stuck[:, column], self.repeated[column] = repeated >= self.limits[column], repeated[-1]
        return stuck
