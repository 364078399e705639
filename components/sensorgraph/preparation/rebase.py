"""Correct the rows from before an accepted change, so that they show the plant as it behaves now.

They stand in while there are too few new rows to learn from. Left as they were, a model would accept old and new alike.
"""

from collections.abc import Sequence

import numpy as np

from sensorgraph.core.types import Array
from sensorgraph.preparation.expectation.fitting import KNOTS, fit_regression

# Of the old rows' variance. New rows that span less than this say little about a change of slope.
SLOPE_PRIOR = 0.02


def rebased(values: Array, old: Array, changed: Sequence[int]) -> Array:
    """Give each `changed` column of the `old` rows a new level and slope. `values` is [rows, columns] without gaps."""
    if old.all() or old.sum() < KNOTS or not len(changed):
        return values
    order = np.append(changed, np.setdiff1d(np.arange(values.shape[1]), changed))
    low, span = values[old].min(0)[order].astype(float), np.ptp(values[old], axis=0)[order].astype(float)
    span[span == 0] = 1
    allowed = np.tile(np.arange(len(order)) >= len(changed), (len(changed), 1))
    regression = fit_regression(((values[old][:, order] - low) / span).astype(np.float32), low, span, allowed)[0]
    implied = regression.predict(values[:, order]).expected  # by the old relations

    now, change = implied[~old], values[~old][:, changed] - implied[~old]
    level, prior = now.mean(0), SLOPE_PRIOR * regression.spread[: len(changed)] ** 2
    slope = ((now - level) * change).mean(0) / (now.var(0) + prior)
    corrected = values.copy()
    corrected[np.ix_(old, np.array(changed))] += change.mean(0) + slope * (implied[old] - level)
    return corrected
