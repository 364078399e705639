"""Fusion: each sensor predicted from the other sensors, and from the recent past.

A forecast catches a sudden change, but then follows a lasting fault and goes quiet. A relation
stays broken for as long as the fault lasts. Both are ridge regressions; the `whitened` rule joins
them. Where the plant has operating modes, each mode has relations of its own.
"""

from dataclasses import replace

import numpy as np

from sensorgraph.calibration.recipe import ErrorChannel, Recipe
from sensorgraph.core.arrays import thinned, working_type
from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.training.callbacks import Curve
from sensorgraph.core.types import Array
from sensorgraph.detectors.closed_form.base import ClosedForm
from sensorgraph.detectors.closed_form.modes import SAMPLE_ROWS, Modes, modes_help
from sensorgraph.detectors.closed_form.moments import Sums
from sensorgraph.detectors.closed_form.regression import regress, regress_on_the_others
from sensorgraph.detectors.settings import FusionParameters
from sensorgraph.relations.graph import Graph
from sensorgraph.training_data.training_data import TrainingData

RELATION = ErrorChannel("relation", floor=0.03)
MODE_RELATION = ErrorChannel("mode_relation", floor=0.01)
FORECAST = ErrorChannel("forecast", floor=0.002)
# A plant with modes switches between them unannounced, so there the forecast is mostly noise.
WEIGHTS = {RELATION.name: 0.6, MODE_RELATION.name: 6.0, FORECAST.name: 1.0}
RECIPE = Recipe(
    "whitened",
    WEIGHTS,
    "scales",
    # a relation that stays broken counts for more than one sharp row, as at a change of set point
    power=0.6,
    shrinkage=0.8,  # the regressions have already taken out most of what the sensors share
    saturation=100.0,  # higher lets one sensor alarm alone, and lets its spikes raise the threshold
    tail_quantile=0.995,
    tail_deviations=3.3,
)


class Fusion(ClosedForm[FusionParameters]):
    modes: Modes | None = None

    @property
    def context(self) -> int:
        return self.parameters.lags if self.parameters.forecast else 0

    @property
    def channels(self) -> list[ErrorChannel]:
        if not (self.parameters.relations or self.parameters.forecast):
            raise SensorgraphError(
                "models.fusion: both `relations` and `forecast` are off. Switch one on."
            )
        relation = MODE_RELATION if self.modes else RELATION
        return [relation] * self.parameters.relations + [FORECAST] * self.parameters.forecast

    def recipes(self) -> dict[str, Recipe]:
        return {
            "whitened": replace(RECIPE, weights={c.name: WEIGHTS[c.name] for c in self.channels})
        }

    def _fit(self, history: TrainingData, targets: Array) -> Curve:
        p, rows = self.parameters, history.values[thinned(targets, SAMPLE_ROWS)]
        helpful = p.relations and p.modes > 1 and modes_help(rows, p.modes, p.mode_ridge)
        self.modes = self._fit_modes(rows) if helpful else None
        return super()._fit(history, targets)

    def _fit_modes(self, rows: Array) -> Modes:
        return Modes.fit(
            rows, self.parameters.modes, self.parameters.mode_ridge, self.priors.allowed
        )

    def _refit(self, history: TrainingData, targets: Array, sums: list[Sums]) -> None:
        super()._refit(history, targets, sums)
        # Its errors only calibrate, and are kept as float32.
        self.weights = {
            name: array.astype(working_type(len(self.sensors)))
            for name, array in self.weights.items()
        }
        if self.modes:
            self.modes = self._fit_modes(history.values[thinned(targets, SAMPLE_ROWS)])

    def _solve(self, mean: Array, covariance: Array) -> dict[str, Array]:
        n, allowed, p = len(self.sensors), self.priors.allowed, self.parameters
        present = covariance[:n, :n] + p.relation_ridge**2 * np.eye(n)
        weights = {"mean": mean, "relation": regress_on_the_others(present, allowed)}
        if p.forecast:
            # Regress the change since the last row, so that the ridge shrinks towards "no change".
            change, past = covariance[n:, :n] - covariance[n:, n : 2 * n], covariance[n:, n:]
            past[np.diag_indices_from(past)] += p.forecast_ridge**2
            usable = np.tile(allowed | np.eye(n, dtype=bool), p.lags)
            weights["forecast"] = regress(past, change, usable, p.forecast_ridge**2)
            weights["forecast"][:n] += np.eye(n)
        return weights

    def _errors(self, values: Array, position: int) -> Array:
        return self._errors_with_gaps(values, position, None)

    def _errors_with_gaps(self, values: Array, position: int, missing: Array | None) -> Array:
        n, context, mean = len(self.sensors), self.context, self.weights["mean"]
        values = values.astype(mean.dtype)
        present = values[context:]
        # each channel lies together
        errors = np.empty((len(self.channels), len(present), n), mean.dtype)
        if self.modes:
            errors[0] = self.modes.errors(present, None if missing is None else missing[context:])
        elif self.parameters.relations:
            centred = present - mean[:n]
            np.subtract(centred, centred @ self.weights["relation"], out=errors[0])
        if self.parameters.forecast:
            weights = self.weights["forecast"]
            np.subtract(present, mean[:n] - mean[n:] @ weights, out=errors[-1])
            for lag in range(1, context + 1):
                errors[-1] -= values[context - lag : -lag] @ weights[(lag - 1) * n : lag * n]
        return errors.transpose(1, 2, 0)

    def _weights(self) -> dict[str, Array]:
        modes = vars(self.modes) if self.modes else {}
        return self.weights | {f"modes.{name}": array for name, array in modes.items()}

    def _restore(self, weights: dict[str, Array]) -> None:
        modes = {
            name.removeprefix("modes."): weights.pop(name)
            for name in list(weights)
            if name.startswith("modes.")
        }
        self.weights, self.modes = weights, Modes(**modes) if modes else None

    def _graph(self, history: TrainingData, targets: Array) -> Graph:
        return history.relations or super()._graph(history, targets)


DETECTOR = Fusion
