"""Correct the rows from before an accepted change, so that they show the plant as it behaves now.

They stand in while there are too few new rows to learn from. Left as they were, a model would accept old and new alike.
"""

from collections.abc import Sequence

import numpy as np

from sensorgraph.core.arrays import TINY
from sensorgraph.core.types import Array
from sensorgraph.preparation.expectation.fitting import KNOTS, fit_and_predict

# Of the old rows' variance. New rows that span less than this say little about a change of slope.
SLOPE_PRIOR = 0.02


def rebased(values: Array, old: Array, changed: Sequence[int]) -> Array:
    """Give each `changed` column of the `old` rows a new level and slope. `values` is [rows, columns] without gaps."""
    if old.all() or old.sum() < KNOTS or not len(changed):
        return values
    allowed = np.tile(~np.isin(np.arange(values.shape[1]), changed), (len(changed), 1))
    learned = np.tile(old[:, None], len(changed))
    implied = fit_and_predict(values, np.array(changed), allowed, learned).expected  # by the old relations

    now, change = implied[~old], values[~old][:, changed] - implied[~old]
    level, prior = now.mean(0), SLOPE_PRIOR * values[old][:, changed].var(0)
    slope = ((now - level) * change).mean(0) / (now.var(0) + prior + TINY)
    corrected = values.copy()
    corrected[np.ix_(old, np.array(changed))] += change.mean(0) + slope * (implied[old] - level)
    return corrected
