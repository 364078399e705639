"""Baseline: the smoothed Mahalanobis distance of a row from normal history."""

import numpy as np

from sensorgraph.calibration.recipe import ErrorChannel, Recipe
from sensorgraph.core.types import Array
from sensorgraph.detectors.closed_form.base import ClosedForm, partial_correlations
from sensorgraph.detectors.contract import Errors
from sensorgraph.detectors.graph import strongest
from sensorgraph.detectors.settings import MahalanobisParameters
from sensorgraph.preparation.training_data import TrainingData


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

    def _errors(self, values: Array, position: int) -> Errors:
        whitening = self.weights["whitening"]
        white = (values - self.weights["mean"]) @ whitening
        given_the_others = values - white @ whitening / (whitening**2).sum(0)
        return Errors(white[..., None], given_the_others)

    def _adjacency(self, history: TrainingData, targets: Array) -> Array:
        return strongest(
            partial_correlations(self.weights["whitening"] @ self.weights["whitening"]), 0.05
        )


DETECTOR = Mahalanobis
