"""Baseline: the smoothed Mahalanobis distance of a row from normal history."""

import numpy as np

from sensorgraph.calibration.recipe import ErrorChannel, Recipe
from sensorgraph.core.types import Array
from sensorgraph.detectors.closed_form.base import ClosedForm, partial_correlations
from sensorgraph.detectors.settings import MahalanobisParameters
from sensorgraph.relations.graph import strongest
from sensorgraph.training_data.training_data import TrainingData


class Mahalanobis(ClosedForm[MahalanobisParameters]):
    baseline = True

    @property
    def channels(self) -> list[ErrorChannel]:
        return [ErrorChannel("distance", floor=0.1)]

    def recipes(self) -> dict[str, Recipe]:
        return {"norm": Recipe("sum", {"distance": 1.0}, "fast")}

    def _solve(self, mean: Array, covariance: Array) -> dict[str, Array]:
        variances, axes = np.linalg.eigh(
            covariance + self.parameters.noise_floor**2 * np.eye(len(mean))
        )
        return {"mean": mean, "whitening": axes / np.sqrt(variances) @ axes.T}

    def _errors(self, values: Array, position: int) -> Array:
        whitening = self.weights["whitening"]
        white = (values - self.weights["mean"]) @ whitening
        return np.asarray(white[..., None])

    def _adjacency(self, history: TrainingData, targets: Array) -> Array:
        return strongest(
            partial_correlations(self.weights["whitening"] @ self.weights["whitening"]), 0.05
        )


DETECTOR = Mahalanobis
