"""Predict each column from a few others, with the scatter that is usual at that operating point.

Column i has the features f = [1, x, tanh(x · mixing + bias)] of its sources x, each times its gain.
`mixing` is random. Its expected value is f · weights. Its scatter is the product of a curve over
the expected value and one over a source, the *driver*. It is widened by leverage(f) / reach where
that is over 1: where the history has not been.
"""

from dataclasses import dataclass

import numpy as np

from sensorgraph.core.types import Array

CELLS_AT_ONCE = 1 << 18  # of features; more would leave the cache
USUAL_RANGE = 3  # scatters, on either side
# of a column's standard deviation. With less, a change of rounding would be an incident
LEAST_SCATTER = 0.015
UNSURE = 4  # standard deviations of a column: its scatter where a source is lacking
FURTHEST = 1e3  # standard deviations; a reading of 1e38 would overflow the leverage


@dataclass(frozen=True)
class Prediction:
    """Arrays of [rows, columns], in the columns' own units."""

    expected: Array
    scatter: Array  # a standard deviation, where the sources are familiar
    widening: Array  # from 1 up

    @property
    def usual_error(self) -> Array:
        """How far from the expected value a healthy reading may lie."""
        return np.asarray(USUAL_RANGE * self.scatter * self.widening)


@dataclass(frozen=True)
class Features:
    """Turns standardised rows into each column's features."""

    sources: Array  # [columns, sources] indices; -1 where a column has fewer
    # [columns, sources] one that matters little is turned down, and so may stray further
    gains: Array
    low: Array  # [columns] the history's range. Beyond it, a relation goes on in a straight line
    high: Array
    mixing: Array  # [sources, hidden]
    bias: Array  # [hidden]

    @property
    def width(self) -> int:
        return 1 + self.sources.shape[1] + len(self.bias)

    def of(self, standard: Array, columns: Array | slice) -> Array:
        """Return the features of some columns, [columns, features, rows], from finite [all columns,
        rows].
        """
        return self._of_sources(standard[self.sources[columns]], columns)

    def of_one(self, standard: Array, column: int, rows: Array | slice = slice(None)) -> Array:
        """Return one column's features in some rows, [features, rows]."""
        return self._of_sources(
            standard[self.sources[column]][None, :, rows], slice(column, column + 1)
        )[0]

    def _of_sources(self, values: Array, columns: Array | slice) -> Array:
        sources, gains, count = self.sources[columns], self.gains[columns, :, None], values.shape[1]
        features = np.empty((len(sources), self.width, values.shape[2]), values.dtype)
        features[:, 0] = 1
        np.multiply(values, gains, out=features[:, 1 : 1 + count])
        familiar = values.clip(self.low[sources, None], self.high[sources, None])
        hidden = (gains * self.mixing).transpose(0, 2, 1) @ familiar
        hidden += self.bias[:, None]
        np.tanh(hidden, out=features[:, 1 + count :])
        return features


@dataclass(frozen=True)
class Regression:
    centre: Array  # [columns] by which rows are standardised
    spread: Array
    features: Features
    driver: Array  # [columns] indices
    weights: Array  # [columns, features]
    whitening: Array  # [columns, features, features]; the leverage is |whitening · f|²
    reach: Array  # [columns] the leverage up to which sources are familiar
    knots: Array  # [columns, knots] standardised expected values, rising
    scatter: Array  # [columns, knots] standardised
    driver_knots: Array  # [columns, knots] the driver's standardised values, rising
    factors: Array  # [columns, knots] of the scatter

    def predict(
        self,
        values: Array,
        excluded: Array | None = None,
        only: Array | None = None,
        dtype: type = np.float32,
    ) -> Prediction:
        """Predict the targets, which are the first of [rows, columns], or `only` some of them.

        A missing value, and one that the mask has `excluded`, is replaced by its own expected value
        before it serves as a source. So a faulty sensor does not bend what is expected of the
        others. Nothing can stand in for a column that is no target, so without it a prediction is
        unsure. In float32, its last digit depends on how many rows come at once.
        """
        standard = (
            ((values - self.centre) / self.spread)
            .clip(-FURTHEST, FURTHEST)
            .T.astype(dtype, order="C")
        )
        unknown, targets = np.isnan(standard), len(self.weights)
        standard[unknown] = 0
        if excluded is not None:
            unknown[:targets] |= excluded.T
        for column in np.flatnonzero(unknown[:targets].any(1)).tolist():
            rows = np.flatnonzero(unknown[column])
            standard[column, rows] = self.weights[column] @ self.features.of_one(
                standard, column, rows
            )
        chosen = np.arange(targets) if only is None else only
        expected, leverage = np.empty((2, len(chosen), len(values)), standard.dtype)
        step = max(CELLS_AT_ONCE // (self.features.width * max(len(values), 1)), 1)
        for first in range(0, len(chosen), step):
            part = slice(first, first + step)
            # a slice copies nothing
            columns = slice(first, min(first + step, targets)) if only is None else only[part]
            features = self.features.of(standard, columns)
            expected[part] = (self.weights[columns, None] @ features)[:, 0]
            leverage[part] = leverage_of(features, self.whitening[columns])
        scatter = _along(expected, self.knots[chosen], self.scatter[chosen])
        scatter *= _along(
            standard[self.driver[chosen]], self.driver_knots[chosen], self.factors[chosen]
        )
        scatter = np.maximum(scatter, LEAST_SCATTER)
        widening = np.maximum(leverage / self.reach[chosen, None], 1)
        if unknown[targets:].any():
            unknown[:targets] = False
            is_lacking = (
                unknown[self.features.sources[chosen]] & (self.features.gains[chosen, :, None] > 0)
            ).any(1)
            widening = np.where(is_lacking, np.maximum(widening, UNSURE / scatter), widening)
        centre, spread = self.centre[chosen], self.spread[chosen]
        return Prediction(expected.T * spread + centre, scatter.T * spread, widening.T)


def leverage_of(features: Array, whitening: Array) -> Array:
    """Measure how unusual some features are, from [..., features, rows] to [..., rows]."""
    white = whitening @ features
    return np.asarray(np.einsum("...fr,...fr->...r", white, white))


def _along(places: Array, knots: Array, heights: Array) -> Array:
    """Read each column's piecewise linear curve at [columns, rows]."""
    return np.array([np.interp(*curve) for curve in zip(places, knots, heights)])
