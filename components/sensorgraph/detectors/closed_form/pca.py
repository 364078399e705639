"""Baseline: what the leading principal components fail to reconstruct."""

import numpy as np

from sensorgraph.calibration.recipe import ErrorChannel, Recipe
from sensorgraph.core.types import Array
from sensorgraph.detectors.closed_form.base import ClosedForm
from sensorgraph.detectors.contract import forecast_recipes
from sensorgraph.detectors.settings import PcaParameters
from sensorgraph.relations.graph import strongest
from sensorgraph.training_data.training_data import TrainingData


class Pca(ClosedForm[PcaParameters]):
    baseline = True

    @property
    def channels(self) -> list[ErrorChannel]:
        return [ErrorChannel("reconstruction")]

    def recipes(self) -> dict[str, Recipe]:
        return forecast_recipes("reconstruction", first="norm")

    def _solve(self, mean: Array, covariance: Array) -> dict[str, Array]:
        variances, axes = np.linalg.eigh(covariance)  # smallest first
        spare = np.searchsorted(
            np.cumsum(variances), (1 - self.parameters.variance) * variances.sum()
        )
        kept = axes[:, max(spare, 1) :]  # with every component there would be no error
        return {"mean": mean, "projection": kept @ kept.T}

    def _errors(self, values: Array, position: int) -> Array:
        expected = (values - self.weights["mean"]) @ self.weights["projection"] + self.weights[
            "mean"
        ]
        return np.asarray(values - expected)[..., None]

    def _adjacency(self, history: TrainingData, targets: Array) -> Array:
        return strongest(np.abs(self.weights["projection"]), 0.05)


DETECTOR = Pca
