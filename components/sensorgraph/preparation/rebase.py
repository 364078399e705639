"""Correct the rows from before an accepted change, so that they show the plant as it behaves now.

They stand in while there are too few new rows to learn from. Left as they were, a model would accept old and new alike.
"""

from collections.abc import Sequence

import numpy as np

from sensorgraph.core.types import Array

RIDGE = 1e-3
# Of the old rows' variance. New rows that span less than this say little about a change of slope.
SLOPE_PRIOR = 0.02


def rebased(values: Array, old: Array, changed: Sequence[int]) -> Array:
    """Give each `changed` column of the `old` rows a new level and slope. `values` is [rows, columns] without gaps."""
    if old.all() or not old.any() or not len(changed):
        return values
    centre, spread = values[old].mean(0, dtype=float), values[old].std(0, dtype=float)
    others = np.setdiff1d(np.flatnonzero(spread > 0), changed)
    inputs, targets = (values[:, others] - centre[others]) / spread[others], values[:, changed] - centre[changed]
    products = inputs[old].T @ inputs[old] + RIDGE * old.sum() * np.eye(len(others))
    implied = inputs @ np.linalg.solve(products, inputs[old].T @ targets[old])  # by the old relations

    now, change = implied[~old], (targets - implied)[~old]
    level = now.mean(0)
    slope = ((now - level) * change).mean(0) / (now.var(0) + SLOPE_PRIOR * spread[changed] ** 2).clip(1e-30)
    corrected = values.copy()
    corrected[np.ix_(old, np.array(changed))] += change.mean(0) + slope * (implied[old] - level)
    return corrected
