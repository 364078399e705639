"""Correct a sensor's readings from before an accepted change, so that they show it as it behaves
now.

The history then keeps all its seasons, and the other sensors lose nothing. Left as they were, the
old readings would teach a model to accept old and new alike.
"""

from collections.abc import Sequence

import numpy as np

from sensorgraph.core.arrays import TINY
from sensorgraph.core.types import Array
from sensorgraph.evidence.statistics import CLIP, STEP_RANGE
from sensorgraph.relations.fitting import Layout, examples_of, fit_network
from sensorgraph.relations.network import MOST_WIDENING
from sensorgraph.signals.residuals import Residuals

LEAST_ROWS, LEAST_NEW_ROWS = 50, 12
# Of the old rows' variance. New rows that span less than this say little about a change of slope.
SLOPE_PRIOR = 0.02
NOISE_ROWS = 25  # an error's distance from its mean over these is noise
LEAST_NOISE_CHANGE = 1.35  # as a factor. The seasons change a sensor's noise by less


def rebased(
    values: Array, old: Array, new: Array, changed: Sequence[int], unusable: Array
) -> Array:
    """Make the `changed` columns of the `old` rows behave as in the `new` rows.

    `values` is [rows, columns]. Its `unusable` cells show neither the old behaviour nor the new.
    The first of the `changed` columns is corrected last, so that it fits the others.
    """
    values = values.copy()
    is_pending = np.isin(np.arange(values.shape[1]), changed)
    for column in reversed(changed):
        usable = np.where(unusable, np.nan, values)
        is_known = ~np.isnan(usable[:, column])
        before = old & is_known
        after = new & is_known
        if before.sum() >= LEAST_ROWS and after.sum() >= LEAST_NEW_ROWS:
            rows = before | after
            sources = usable[np.ix_(rows, ~is_pending)]
            correction = _correction(usable[rows, column], sources, before[rows], after[rows])
            values[before, column] += correction[before[rows]]
        is_pending[column] = False
    return values


def _predicted(targets: Array, sources: Array) -> Residuals:
    """Learn some targets, [rows, targets], where they are known, and predict them in every row."""
    values = np.column_stack([targets, sources]).astype(np.float32)
    columns = np.arange(values.shape[1])
    own = columns[: targets.shape[1]]
    allowed = np.broadcast_to(columns >= len(own), (len(columns), len(columns)))
    learned = values[~np.isnan(targets).all(1)]
    network = fit_network(examples_of(learned, learned[:, :0], own), Layout.unnamed(allowed))[0]
    return network.predict(values, values[:, :0], only=own)


def _correction(target: Array, sources: Array, before: Array, after: Array) -> Array:
    """Return what to add in each row: a new level, slope and curve, and more or less noise."""
    by_old_relations = _predicted(np.where(before, target, np.nan)[:, None], sources)
    implied = by_old_relations.take((slice(None), 0))
    errors = target - implied.expected
    correction = _level_and_slope(errors, implied, before, after)
    correction += _curve(sources, errors - correction, after)
    return correction + _noise(errors - correction * after, implied.std, before, after)


def _level_and_slope(errors: Array, implied: Residuals, before: Array, after: Array) -> Array:
    """Fit a line to the new errors over the expected value, mostly where the old relations are
    sure.
    """
    expected, usual = implied.expected, implied.std * implied.widening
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


def _curve(sources: Array, errors: Array, after: Array) -> Array:
    """Fit what is left of the new errors, where the new rows have been, and as far as each half
    bears the other out.
    """
    is_early = np.cumsum(after) <= after.sum() // 2
    halves = np.column_stack([after & is_early, after & ~is_early])
    if halves.sum(0).min() < LEAST_ROWS:
        return np.zeros(len(errors))
    fitted = _predicted(np.where(halves, errors[:, None], np.nan), sources)
    curves = np.where(fitted.widening < MOST_WIDENING, fitted.expected, 0)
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
