"""Notice a sensor that arrives rounded more coarsely than its history was, as after a change of
export.

A *grid* is a power of ten. Each sensor is watched for a few, starting near a hundredth of its span.
"""

import numpy as np

from sensorgraph.core.stretches import last_true
from sensorgraph.core.types import Array

GRIDS = 10.0 ** np.arange(5)
# fewer would mistake chance for rounding; more would let the first rows alarm
CHANGES_TO_CONFIRM = 3
FLOAT32_ERROR = 2e-7
SAMPLE_ROWS = 2_000


def unseen_grids(history: Array, span: Array) -> Array:
    """Return the grids to watch for, as [sensors, grids], with NaN for those that the history was
    already on.
    """
    grids = 10.0 ** np.ceil(np.log10(span / 100))[:, None] * GRIDS
    sample = history[:: max(1, len(history) // SAMPLE_ROWS)].astype(float)
    telling = (np.abs(sample) > 0)[..., None]  # zero lies on every grid
    mostly_on = 2 * (_on_grid(sample, grids) & telling).sum(0) >= telling.sum(0)
    return np.where(mostly_on, np.nan, grids)


def _on_grid(values: Array, grids: Array) -> Array:
    multiples = values[..., None] / grids
    return np.abs(multiples - np.round(multiples)) <= FLOAT32_ERROR * np.abs(multiples)


class RoundingDetector:
    """Finds readings that arrive rounded.

    A sensor counts as rounded once it has moved along a grid a few times, or if it has never left
    it.
    """

    STATE = ("previous", "moves", "never_left")

    def __init__(self, grids: Array) -> None:
        self.grids = grids
        self.previous = np.full(len(grids), np.nan)
        self.moves = np.zeros(grids.shape, int)
        self.never_left = np.isfinite(grids)
        self.per_finest = 1 / np.fmin.reduce(grids, axis=1)

    def push(self, values: Array) -> Array:
        """Return the coarsest grid that each reading is rounded to, or 0, as [rows, sensors]."""
        if not len(values):
            return values
        rounded_to, watched = np.zeros(values.shape), self._may_be_rounded(values)
        if watched.any():
            rounded_to[:, watched] = self._watch(values[:, watched], watched)
        self.previous = values[-1].copy()
        self.never_left[~watched], self.moves[~watched] = False, 0
        return rounded_to

    def _may_be_rounded(self, values: Array) -> Array:
        """Return which sensors are worth a closer look.

        A reading off the finest grid is off all, and one on it alone is chance.
        """
        multiples = values * self.per_finest
        distances = np.abs(multiples - np.rint(multiples))
        near = ~(distances > 2 * FLOAT32_ERROR * np.abs(multiples))
        return np.asarray(
            (near[0] | near[-1] | (near[1:] & near[:-1]).any(0)) & np.isfinite(self.per_finest)
        )

    def _watch(self, values: Array, sensors: Array) -> Array:
        # Arrays below are [rows, sensors, grids]. A missing reading is on every grid that is
        # watched.
        grids = self.grids[sensors]
        telling = np.isfinite(values)[..., None] | np.isnan(grids)
        off_grid = telling & ~_on_grid(values, grids)
        has_left = last_true(off_grid) >= 0
        moves = self._moves_on_grid(values, sensors, off_grid, has_left)
        never_left = self.never_left[sensors] & ~has_left
        self.never_left[sensors], self.moves[sensors] = (
            never_left[-1],
            moves[-1].clip(max=CHANGES_TO_CONFIRM),
        )

        alive = (values != 0)[..., None]  # a dead sensor reads zero, which lies on every grid
        rounded = (moves >= CHANGES_TO_CONFIRM) | (never_left & alive)
        return np.where(rounded, grids, 0).max(2)

    def _moves_on_grid(
        self, values: Array, sensors: Array, off_grid: Array, has_left: Array
    ) -> Array:
        """Count how often each sensor has changed since it was last off each grid."""
        changed = np.abs(np.diff(values, axis=0, prepend=self.previous[None, sensors])) > 0
        so_far = np.cumsum(changed, 0, dtype=np.int32)[..., None]
        when_last_off = np.maximum.accumulate(so_far * off_grid, 0)
        return np.where(has_left, so_far - when_last_off, so_far + self.moves[sensors])
