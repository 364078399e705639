"""Fusion: each sensor predicted from the other sensors, and from the recent past.

A forecast catches a sudden change, but then follows a lasting fault and goes quiet. A relation stays
broken for as long as the fault lasts. Both are ridge regressions; the `whitened` rule joins them.
"""

import numpy as np

from sensorgraph.calibration.recipe import Channel, Recipe
from sensorgraph.detectors.closed_form import ClosedForm
from sensorgraph.detectors.contract import Errors
from sensorgraph.detectors.graph import strongest
from sensorgraph.detectors.settings import FusionParameters
from sensorgraph.errors import SensorgraphError
from sensorgraph.preparation.history import History
from sensorgraph.workspace.storage import Array

RELATION = Channel("relation", floor=0.03)
FORECAST = Channel("forecast", floor=0.002)
WEIGHTS = {RELATION.name: 0.6, FORECAST.name: 1.0}
SHRINKAGE = 0.8  # the regressions have already taken out most of what the sensors share
WEAKEST_EDGE = 0.05


class Fusion(ClosedForm[FusionParameters]):
    @property
    def context(self) -> int:
        return self.parameters.lags if self.parameters.forecast else 0

    @property
    def channels(self) -> list[Channel]:
        if not (self.parameters.relations or self.parameters.forecast):
            raise SensorgraphError("models.fusion: both `relations` and `forecast` are off. Switch one on.")
        return [RELATION] * self.parameters.relations + [FORECAST] * self.parameters.forecast

    def recipes(self) -> dict[str, Recipe]:
        return {"whitened": Recipe("whitened", {c.name: WEIGHTS[c.name] for c in self.channels}, "scales", SHRINKAGE)}

    def _solve(self, mean: Array, covariance: Array) -> dict[str, Array]:
        n, allowed, p = len(self.sensors), self.priors.allowed, self.parameters
        present = covariance[:n, :n] + p.relation_ridge**2 * np.eye(n)
        if allowed.sum() == n * (n - 1):  # every leave-one-out regression at once
            precision = np.linalg.inv(present)
            relation = np.eye(n) - precision / precision.diagonal()
        else:
            relation = _regress(present, present, allowed)
        weights = {"mean": mean, "relation": relation}
        if p.forecast:
            # Regress the change since the last row, so that the ridge shrinks towards "no change".
            past = covariance[n:, n:] + p.forecast_ridge**2 * np.eye(n * p.lags)
            change = covariance[n:, :n] - covariance[n:, n : 2 * n]
            weights["forecast"] = _regress(past, change, np.tile(allowed | np.eye(n, dtype=bool), p.lags))
            weights["forecast"][:n] += np.eye(n)
        return weights

    def _errors(self, values: Array, position: int) -> Errors:
        n, rows = len(self.sensors), len(values) - self.context
        lagged = [values[self.context - lag :][:rows] for lag in range(self.context + 1)]
        centred = np.hstack(lagged) - self.weights["mean"]
        sources = {RELATION: centred[:, :n], FORECAST: centred[:, n:]}
        errors = [centred[:, :n] - sources[channel] @ self.weights[channel.name] for channel in self.channels]
        return Errors(np.stack(errors, -1), expected=lagged[0] - errors[0])

    def _adjacency(self, history: History, targets: Array) -> Array:
        relation = np.abs(self.weights["relation"].T)
        # The geometric mean of i on j and j on i is their partial correlation.
        back = np.where(self.priors.allowed.T, relation.T, relation)
        return strongest(np.sqrt(relation * back).clip(max=1), WEAKEST_EDGE)


def _regress(inputs: Array, cross: Array, allowed: Array) -> Array:
    """Least squares from covariances, [inputs, targets], where each target may use only its allowed inputs."""
    if allowed.all():
        return np.linalg.solve(inputs, cross)
    weights = np.zeros_like(cross)
    for target, used in enumerate(allowed):
        weights[used, target] = np.linalg.solve(inputs[np.ix_(used, used)], cross[used, target])
    return weights


DETECTOR = Fusion
