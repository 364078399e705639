"""Fit a `Regression`, and predict each row of its history from the other folds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sensorgraph.core.arrays import TINY, forward_selection, thinned
from sensorgraph.core.types import Array
from sensorgraph.preparation.expectation.regression import (
    LEAST_SCATTER,
    UNSURE,
    Features,
    Prediction,
    Regression,
    leverage_of,
)

MOST_SOURCES = 10  # for each column. It keeps the cost linear in the number of sensors
# units. More follow a tighter bend, and cost their square, so a wide asset has fewer
HIDDEN = (16, 96)
SOURCES_A_UNIT = 4.0
TOP_GAIN = 2.0  # of the source that matters most. Higher follows a tighter bend, and its noise
RIDGE = 1e-4
SAMPLE_ROWS, LEAST_ROWS = 6000, 50
FOLDS = 4  # consecutive, so that a held-out row is as new as a later season will be
OUTLIER = 3.0  # median errors; a row further off counts for less
KNOTS = 12
FAMILIAR = 0.87  # of the history's rows
QUARTILE_TO_SIGMA = 1 / 1.15  # the upper quartile of |x| for a standard normal is 1.15


def fit_regression(
    scaled: Array,
    low: Array,
    span: Array,
    allowed: Array,
    replayed: Array | None = None,
    further: Array | None = None,
    targets: Mapping[int, Array] = {},
) -> tuple[Regression, Prediction]:
    """Fit on rows without gaps, which are (value - low) / span, and predict the `replayed` ones,
    held out and scaled.

    `allowed` is [target, source]. The targets are the first columns, and any others are sources
    only. After those come the `further` sources, which are in their own units and may have gaps. A
    column in `targets` is fitted to those scaled values in place of its own, and only where it has
    them.
    """
    further = scaled[:, :0] if further is None else further
    is_whole = ~np.isnan(further).any(1)
    common = thinned(np.flatnonzero(is_whole), SAMPLE_ROWS)
    known = {
        column: np.flatnonzero(is_whole & ~np.isnan(values)) for column, values in targets.items()
    }
    samples = {
        column: thinned(rows, SAMPLE_ROWS)
        for column, rows in known.items()
        if len(rows) >= LEAST_ROWS
    }
    replayed = common[:0] if replayed is None else replayed
    rows = np.unique(np.concatenate([common, replayed, *samples.values()]))
    common, replayed = np.searchsorted(rows, common), np.searchsorted(rows, replayed)

    standard = np.hstack([scaled[rows], further[rows]])
    centre, spread = standard[common].mean(0, dtype=float), standard[common].std(0, dtype=float)
    spread[spread <= 1e-6 * np.append(np.ones(len(low)), np.abs(centre[len(low) :]))] = 1
    standard = ((standard - centre.astype(np.float32)) / spread.astype(np.float32)).T.copy()
    unknown = np.isnan(standard)
    standard[unknown] = 0
    features, bins = _features(standard[:, common], allowed), _bins(standard[:, common])

    fits, held_out = [], np.empty((3, len(replayed), len(allowed)), np.float32)
    for column, target in enumerate(standard[: len(allowed)]):
        sources = [source for source in features.sources[column] if source >= 0] or [column]
        sample, own_bins = common, bins[sources]
        if column in samples:
            target = ((targets[column][rows] - centre[column]) / spread[column]).astype(np.float32)
            sample = np.searchsorted(rows, samples[column])
            own_bins = _bins(standard[np.ix_(sources, sample)])
        fit, (expected, scatter, widening) = _fit_column(
            features, column, standard, target, sample, sources, own_bins
        )
        fits.append(fit)
        widening = np.maximum(widening, np.where(unknown[sources].any(0), UNSURE / scatter, 1))
        held_out[:, :, column] = (
            (expected * spread[column] + centre[column])[replayed],
            (scatter * spread[column])[replayed],
            widening[replayed],
        )

    drivers, *fitted = zip(*fits)
    low = np.append(low, np.zeros(further.shape[1]))
    span = np.append(span, np.ones(further.shape[1]))
    arrays = (np.array(part, np.float32) for part in fitted)
    return Regression(
        low + centre * span, spread * span, features, np.array(drivers), *arrays
    ), Prediction(*held_out)


def fit_and_predict(values: Array, columns: Array, allowed: Array, learned: Array) -> Prediction:
    """Predict some `columns` in all of some rows without gaps.

    `allowed` is [columns, source]. Each column is fitted where the mask `learned`, [rows, columns],
    is set.
    """
    order = np.append(columns, np.setdiff1d(np.arange(values.shape[1]), columns))
    rows = learned.any(1)
    ordered = values[:, order]
    low, span = ordered[rows].min(0).astype(float), np.ptp(ordered[rows], axis=0).astype(float)
    span[span == 0] = 1
    scaled = ((ordered[rows] - low) / span).astype(np.float32)
    targets = {
        place: np.where(own, scaled[:, place], np.nan) for place, own in enumerate(learned[rows].T)
    }
    return fit_regression(scaled, low, span, allowed[:, order], targets=targets)[0].predict(ordered)


def _fit_column(
    features: Features,
    column: int,
    standard: Array,
    target: Array,
    sample: Array,
    sources: list[int],
    bins: Array,
) -> tuple[tuple[Any, ...], tuple[Array, Array, Array]]:
    """Return a column's fields of a `Regression`, and each row's held-out expected value, scatter
    and widening.
    """
    features.gains[column] = _gains(features, column, standard, target, sample[::2])
    own, fold = features.of_one(standard, column), np.arange(len(sample)) * FOLDS // len(sample)
    weights, whitening = _solve(own[:, sample], target[sample], fold)
    reach = np.quantile(leverage_of(own[:, sample[::4]], whitening[-1]), FAMILIAR)
    expected, leverage = np.empty((2, len(target)), np.float32)
    firsts = [0, *sample[np.searchsorted(fold, range(1, FOLDS))], len(target)]
    for number, part in enumerate(map(slice, firsts, firsts[1:])):
        expected[part] = weights[number] @ own[:, part]
        leverage[part] = leverage_of(own[:, part], whitening[number])

    errors, by_level = np.abs(target - expected)[sample], _bins(expected[sample])
    knots, scatter = expected[sample][_middles(by_level)], _scatter_in(by_level, errors)
    factors = _scatter_in(bins, errors / np.interp(expected[sample], knots, scatter))
    best = int(np.log(factors).mean(1).argmin())  # the likeliest
    driver = standard[sources[best]]
    driver_knots = driver[sample][_middles(bins[best])]

    usual = np.interp(expected, knots, scatter) * np.interp(driver, driver_knots, factors[best])
    fit = (
        sources[best],
        weights[-1],
        whitening[-1],
        reach,
        knots,
        scatter,
        driver_knots,
        factors[best],
    )
    return fit, (expected, np.maximum(usual, LEAST_SCATTER), leverage / reach)


def choose_sources(correlation: Array, allowed: Array) -> Array:
    return forward_selection(correlation, allowed, MOST_SOURCES, RIDGE)


def _features(standard: Array, allowed: Array) -> Features:
    sources = choose_sources((standard @ standard.T).astype(float) / standard.shape[1], allowed)
    fewest, most = HIDDEN
    shape = sources.shape[1], int(np.clip(most * np.sqrt(fewest / len(allowed)), fewest, most))
    random, chance = (
        np.random.default_rng(0),
        1 / (1 + np.arange(shape[0])[:, None]),
    )  # the best sources get most units
    mixing = random.normal(size=shape) * (
        random.random(shape) * chance.sum() < SOURCES_A_UNIT * chance
    )
    bias = random.normal(size=shape[1])
    return Features(
        sources,
        (sources >= 0).astype(np.float32),
        standard.min(1),
        standard.max(1),
        mixing.astype(np.float32),
        bias.astype(np.float32),
    )


def _gains(features: Features, column: int, standard: Array, target: Array, rows: Array) -> Array:
    """Weigh a column's sources by the mean slope that a first fit has along each.

    The units are then spent on the sources that matter, and a new season in another is no reason to
    be unsure.
    """
    own, count = features.of_one(standard, column, rows), features.sources.shape[1]
    weighted = _reweighted(own, target[rows])
    weights = _ridge(weighted @ weighted.T)
    slopes = weights[1 : 1 + count, None] + (features.mixing * weights[1 + count :]) @ (
        1 - own[1 + count :] ** 2
    )
    sizes = np.abs(slopes).mean(1) * features.gains[column]
    return np.asarray(TOP_GAIN * sizes / sizes.max(initial=TINY))


def _solve(features: Array, target: Array, fold: Array) -> tuple[Array, Array]:
    """Return the weights and the whitening without each fold in turn, and last with all rows."""
    parts = np.split(_reweighted(features, target), np.searchsorted(fold, range(1, FOLDS)), axis=1)
    of_folds = np.array([part @ part.T for part in parts], float)
    moments = _moments(np.array([*(of_folds.sum(0) - of_folds), of_folds.sum(0)]))
    whitening = np.tril(np.linalg.inv(np.linalg.cholesky(moments[:, :-1, :-1])))
    weights = whitening.swapaxes(1, 2) @ (whitening @ moments[:, :-1, -1:])
    return weights[..., 0].astype(np.float32), whitening.astype(np.float32)


def _reweighted(features: Array, target: Array) -> Array:
    """Stack the features and the target, with outliers weighed down by reweighted least squares."""
    weighted = rows = np.vstack([features, target])
    for _ in range(2):
        errors = np.abs(target - _ridge(weighted @ weighted.T) @ features)
        weighted = rows * np.sqrt(
            np.minimum(1, (OUTLIER * np.median(errors) + LEAST_SCATTER) / (errors + TINY))
        )
    return weighted


def _ridge(products: Array) -> Array:
    """Solve for the weights, from the sums of products of [1, other features, target]."""
    moments = _moments(products)
    return np.linalg.solve(moments[..., :-1, :-1], moments[..., :-1, -1:])[..., 0].astype(
        np.float32
    )


def _moments(products: Array) -> Array:
    """Turn sums of products into their means, with the ridge added."""
    return np.asarray(
        products.astype(float) / products[..., :1, :1] + RIDGE * np.eye(products.shape[-1])
    )


def _bins(values: Array) -> Array:
    """Split the rows into equal bins, from the lowest values to the highest: [..., rows] to [...,
    bins, rows].
    """
    size = values.shape[-1] // KNOTS
    return (
        np.argsort(values, kind="stable")[..., : size * KNOTS]
        .reshape(*values.shape[:-1], KNOTS, size)
        .astype(np.int32)
    )


def _middles(bins: Array) -> Array:
    return bins[:, bins.shape[1] // 2]


def _scatter_in(bins: Array, errors: Array) -> Array:
    """Estimate a standard deviation in each bin, from the errors' sizes."""
    quartile = 3 * bins.shape[-1] // 4
    return np.asarray(
        np.hypot(
            QUARTILE_TO_SIGMA * np.partition(errors[bins], quartile)[..., quartile], LEAST_SCATTER
        )
    )
