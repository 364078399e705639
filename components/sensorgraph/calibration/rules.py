"""Score rules: one row's errors [sensors, channels] -> its score, and each sensor's part in it.

A rule is fitted on held-out normal errors. A missing sensor's errors are NaN, and count for
nothing.
"""

from collections.abc import Sequence

import numpy as np

from sensorgraph.calibration.recipe import ErrorChannel, Recipe
from sensorgraph.core.arrays import TINY, column_quantiles, inverse_root, working_type
from sensorgraph.core.types import Array

Statistics = dict[str, Array]

BLOCKS = 5  # stretches of history, between which an error may wander
LEAST_TRUST = 0.05
LEAST_USUAL_SCORE = 0.05  # a channel that was silent in history must not be blown up to 1


class Rule:
    def __init__(self, recipe: Recipe, channels: Sequence[ErrorChannel]) -> None:
        names = [channel.name for channel in channels]
        self.index = [names.index(name) for name in recipe.weights]
        self.weights = np.array(list(recipe.weights.values()))
        self.signed = np.array([channels[i].signed for i in self.index])
        self.floors = np.array([channels[i].floor for i in self.index])
        self.recipe = recipe
        self.statistics: Statistics = {}

    def fit(self, errors: Array, shrinkage: float) -> None:
        """Learn `statistics`, if the rule has any."""

    def apply(self, errors: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def sizes(self, errors: Array) -> Array:
        chosen = errors[..., self.index].astype(float)
        return np.where(self.signed, np.abs(chosen), chosen)


class Sum(Rule):
    """The weighted sum of squared errors: GSLAD's Eq. 21, STGaAN's Eq. 19, EH-GAM-EGAN's Eq. 18."""

    def apply(self, errors: Array) -> tuple[Array, Array]:
        sizes = np.nan_to_num(self.sizes(errors))
        parts = np.where(self.signed, sizes**2, sizes) @ self.weights
        return parts.sum(1), parts


class HarmonicMean(Rule):
    """The harmonic mean of the sensors' errors: GSLAD's Eq. 23."""

    def apply(self, errors: Array) -> tuple[Array, Array]:
        sizes = self.sizes(errors)[..., 0]
        inverses = np.nansum(1 / (np.abs(sizes) + TINY), 1)
        return np.isfinite(sizes).sum(1) / inverses.clip(TINY), np.nan_to_num(sizes)


class Standard(Rule):
    """The largest error, in standard deviations of its sensor's errors: GSLAD's Eq. 16."""

    def fit(self, errors: Array, shrinkage: float) -> None:
        sizes = self.sizes(errors)
        self.statistics = {"centre": sizes.mean(0), "spread": np.maximum(sizes.std(0), self.floors)}

    def deviations(self, errors: Array) -> Array:
        return np.nan_to_num(
            (self.sizes(errors) - self.statistics["centre"]) / self.statistics["spread"]
        )

    def apply(self, errors: Array) -> tuple[Array, Array]:
        parts = self.deviations(errors)[..., 0]
        return parts.max(1), parts


class MedianIqr(Standard):
    """The largest error, by its sensor's median and interquartile range: FuSAGNet's Eq. 14."""

    def fit(self, errors: Array, shrinkage: float) -> None:
        lower, median, upper = np.quantile(self.sizes(errors), [0.25, 0.5, 0.75], axis=0)
        self.statistics = {"centre": median, "spread": np.maximum(upper - lower, self.floors)}


class WeightedHarmonic(MedianIqr):
    """The weighted harmonic mean of each channel's largest deviation: FuSAGNet's Eq. 15."""

    def apply(self, errors: Array) -> tuple[Array, Array]:
        deviations = self.deviations(errors).clip(1e-3)  # the mean needs positive terms
        return 1 / (1 / deviations.max(1) @ self.weights), deviations @ self.weights


class Whitened(Rule):
    """Squared errors after whitening with their covariance. Normal rows average 1.

    For each channel, z = (error - centre) · matrix, and sensor i adds saturated(z_i) / mean.
    """

    def fit(self, errors: Array, shrinkage: float) -> None:
        centres, matrices, means = [], [], []
        for index, floor in zip(self.index, self.floors):
            channel = errors[..., index].astype(working_type(errors.shape[1]))  # [rows, sensors]
            centre = channel.mean(0, dtype=float)
            channel -= centre
            whitening = _whitening(channel, shrinkage, floor)
            white = channel @ whitening
            trust = _steadiness(white)
            trust /= self._spikiness(white * trust)
            usual_score = self._saturated(white * trust).sum(1).mean()
            centres.append(centre)
            matrices.append((whitening * trust).astype(float))
            means.append(max(float(usual_score), LEAST_USUAL_SCORE))
        self.statistics = {
            "centre": np.array(centres),
            "matrix": np.array(matrices),
            "mean": np.array(means),
        }

    def apply(self, errors: Array) -> tuple[Array, Array]:
        parts = np.zeros(errors.shape[:2])
        shares = self.weights / self.weights.sum() / self.statistics["mean"]
        for position, index in enumerate(self.index):
            centred = errors[..., index] - self.statistics["centre"][position]
            missing = None if np.isfinite(centred.sum()) else ~np.isfinite(centred)
            if missing is not None:
                centred[missing] = 0
            own = self._saturated(centred @ self.statistics["matrix"][position], shares[position])
            parts += own if missing is None else np.where(missing, 0, own)
        return parts.sum(1), parts

    def _spikiness(self, white: Array) -> Array:
        """Return a factor from 1 up, for an error that spikes in normal operation, as a switching
        pump's does.
        """
        tail = column_quantiles(np.abs(white), self.recipe.tail_quantile)
        return (tail / self.recipe.tail_deviations).clip(1)

    def _saturated(self, deviations: Array, share: float = 1) -> Array:
        """Replace each deviation by share · saturation · log(1 + deviation² / saturation)."""
        deviations *= deviations
        deviations *= 1 / self.recipe.saturation
        deviations += 1
        np.log(deviations, out=deviations)
        deviations *= share * self.recipe.saturation
        return deviations


def _whitening(centred: Array, shrinkage: float, floor: float) -> Array:
    covariance = centred.T @ centred / len(centred)
    shrunk = (1 - shrinkage) * covariance + np.diag(shrinkage * covariance.diagonal() + floor**2)
    return inverse_root(shrunk.astype(centred.dtype))


def _steadiness(white: Array) -> Array:
    """Return a weight from 1 down, for an error whose level wandered through history, as it will
    wander further.
    """
    wander = np.mean([block.mean(0) ** 2 for block in np.array_split(white, BLOCKS)], 0)
    variance = (white**2).mean(0) + TINY
    return (1 - wander / variance).clip(LEAST_TRUST)


class First(Rule):
    """The first sensor's error as it is, which keeps a uniform draw uniform."""

    def apply(self, errors: Array) -> tuple[Array, Array]:
        parts = np.nan_to_num(self.sizes(errors)[..., 0])
        return parts[:, 0], parts


RULES: dict[str, type[Rule]] = {
    "whitened": Whitened,
    "standard": Standard,
    "median_iqr": MedianIqr,
    "weighted_harmonic": WeightedHarmonic,
    "harmonic_mean": HarmonicMean,
    "sum": Sum,
    "first": First,
}
