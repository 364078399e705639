"""Correct a sensor's readings from before an accepted change, so that they show it as it behaves
now.

The history then keeps all its seasons, and the other sensors lose nothing. Left as they were, the
old readings would teach a model to accept old and new alike.
"""

from collections.abc import Sequence

import numpy as np

from sensorgraph.core.arrays import TINY
from sensorgraph.core.types import Array
from sensorgraph.preparation.expectation.evidence import CLIP, STEP_RANGE
from sensorgraph.preparation.expectation.fitting import KNOTS, LEAST_ROWS, fit_and_predict
from sensorgraph.preparation.expectation.regression import Prediction

# Of the old rows' variance. New rows that span less than this say little about a change of slope.
SLOPE_PRIOR = 0.02
NOISE_ROWS = 25  # an error's distance from its mean over these is noise
LEAST_NOISE_CHANGE = 1.35  # as a factor. The seasons change a sensor's noise by less


def rebased(
    values: Array, old: Array, new: Array, changed: Sequence[int], unusable: Array
) -> Array:
    """Make the `changed` columns of the `old` rows behave as in the `new` rows.

    `values` is [rows, columns] without gaps. Its `unusable` cells show neither the old behaviour
    nor the new. The first of the `changed` columns is corrected last, so that it fits the others.
    """
    values, pending = values.copy(), np.isin(np.arange(values.shape[1]), changed)
    for column in reversed(changed):
        sources, after = _sound_sources(unusable, new & ~unusable[:, column], ~pending)
        before = old & ~unusable[:, column]
        if before.sum() >= LEAST_ROWS and after.sum() >= KNOTS:
            rows = old | after
            correction = _correction(values[rows], column, sources, before[rows], after[rows])
            values[old, column] += correction[old[rows]]
        pending[column] = False
    return values


def _sound_sources(unusable: Array, rows: Array, sources: Array) -> tuple[Array, Array]:
    """Drop the sources that are unusable most often, until all are usable in half of the rows.

    Return both masks.
    """
    sources, unusable = sources.copy(), unusable & rows[:, None]
    while 2 * (spoiled := unusable[:, sources].any(1)).sum() > rows.sum():
        sources[(unusable.sum(0) * sources).argmax()] = False
    return sources, rows & ~spoiled


def _correction(values: Array, column: int, sources: Array, before: Array, after: Array) -> Array:
    """Return what to add to a column in each row: a new level and slope, a new curve, and more or
    less noise.
    """
    fitted = fit_and_predict(values, np.array([column]), sources[None], before[:, None])
    implied = Prediction(*(array[:, 0] for array in vars(fitted).values()))  # by the old relations
    errors = values[:, column] - implied.expected
    correction = _level_and_slope(errors, implied, before, after)
    correction += _curve(values, sources, errors - correction, after)
    return correction + _noise(errors - correction * after, implied.scatter, before, after)


def _level_and_slope(errors: Array, implied: Prediction, before: Array, after: Array) -> Array:
    """Fit a line to the new errors over the expected value, mostly where the old relations are
    sure.
    """
    expected, usual = implied.expected, implied.scatter * implied.widening
    line = np.full(len(errors), np.median(errors[after]))
    for _ in range(3):  # outliers, such as a stop, are weighed down
        weights = (
            after / implied.widening**2 / np.maximum(np.abs(errors - line) / (CLIP * usual), 1)
        )
        centred = expected - np.average(expected, weights=weights)
        level = np.average(errors, weights=weights)
        variance = (
            np.average(centred**2, weights=weights) + SLOPE_PRIOR * expected[before].var() + TINY
        )
        line = level + centred * np.average(centred * (errors - level), weights=weights) / variance
    return np.asarray(line)


def _curve(values: Array, sources: Array, errors: Array, after: Array) -> Array:
    """Fit what is left of the new errors, where the new rows have been, and as far as each half
    bears the other out.
    """
    is_early = np.cumsum(after) <= after.sum() // 2
    halves, width = np.column_stack([after & is_early, after & ~is_early]), values.shape[1]
    if halves.sum(0).min() < LEAST_ROWS:
        return np.zeros(len(errors))
    allowed = np.tile(np.append(sources, [False, False]), (2, 1))
    fitted = fit_and_predict(
        np.column_stack([values, errors, errors]), width + np.arange(2), allowed, halves
    )
    curves = fitted.expected / fitted.widening**2
    held_out = np.where(is_early, curves[:, 1], curves[:, 0])[after]
    trust = np.clip(held_out @ errors[after] / (held_out @ held_out + TINY), 0, 1)
    return np.asarray(trust * curves.mean(1))


def _noise(errors: Array, scatter: Array, before: Array, after: Array) -> Array:
    """Return what makes the old errors as noisy as the new."""
    steps = np.log(np.abs(np.diff(errors, prepend=errors[0]) / scatter).clip(STEP_RANGE[0]))
    change = steps[after].mean() - steps[before].mean()
    if abs(change) < np.log(LEAST_NOISE_CHANGE):
        return np.zeros(len(errors))
    noise = errors - np.convolve(errors, np.full(NOISE_ROWS, 1 / NOISE_ROWS), "same")
    return np.asarray(np.expm1(change) * noise.clip(-CLIP * scatter, CLIP * scatter))
