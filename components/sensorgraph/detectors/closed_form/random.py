"""Baseline: uniform noise.

Any metric on which it does well says little about the other detectors.
"""

import numpy as np

from sensorgraph.calibration.recipe import ErrorChannel, Recipe
from sensorgraph.core.types import Array
from sensorgraph.detectors.closed_form.base import ClosedForm
from sensorgraph.detectors.settings import Parameters
from sensorgraph.training_data.training_data import TrainingData


class Random(ClosedForm[Parameters]):
    baseline = True
    paper_threshold = "quantile"

    @property
    def channels(self) -> list[ErrorChannel]:
        return [ErrorChannel("noise", signed=False)]

    def recipes(self) -> dict[str, Recipe]:
        return {"uniform": Recipe("first", {"noise": 1.0})}

    def _solve(self, mean: Array, covariance: Array) -> dict[str, Array]:
        return {}

    def _errors(self, values: Array, position: int) -> Array:
        # A fixed sequence, entered at the row's position, is the same however the rows are chunked.
        sequence = np.random.PCG64(self.settings.train.seed).advance(position * len(self.sensors))
        return np.random.Generator(sequence).random((*values.shape, 1))

    def _adjacency(self, history: TrainingData, targets: Array) -> Array:
        return np.zeros((len(self.sensors), len(self.sensors)))


DETECTOR = Random
