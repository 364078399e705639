"""Sharpen a detector's account of a row: which sensors weigh most, and what they should have read."""

import numpy as np

from sensorgraph.detectors.suspects import expected_without_suspects
from sensorgraph.preparation.scaling import Scaler
from sensorgraph.workspace.storage import Array

NOISE_FLOOR = 0.01  # of a sensor's range
# Of a sensor's level. One that hardly moved in history, such as a memory size, leaves its range for a trifle.
TRIFLE = 0.01
DOUBLING_DEVIATIONS = 10


class Causes:
    """Its arrays are [rows, columns], scaled but not clipped."""

    def __init__(self, scaler: Scaler) -> None:
        self.mean = scaler.mean
        self.precision = np.linalg.inv(scaler.covariance + NOISE_FLOOR**2 * np.eye(len(scaler.mean)))
        level = np.abs(scaler.mean + scaler.low / scaler.span)
        self.usual_deviation = np.sqrt(scaler.covariance.diagonal()) + NOISE_FLOOR + TRIFLE * level

    def weighed(self, contribution: Array, values: Array) -> Array:
        """The score clips and saturates, so that to it all large deviations look alike. Their size comes back here."""
        deviations = np.abs(values - self.mean) / self.usual_deviation
        weight = (1 + deviations.clip(max=1e9) / DOUBLING_DEVIATIONS) ** 2
        return np.asarray(contribution * weight)

    def expected(self, by_detector: Array, values: Array, alarming: Array) -> Array:
        """Under alarm, a faulty sensor must not bend what is expected of its neighbours."""
        if not alarming.any():
            return by_detector
        expected = by_detector.copy()
        expected[alarming] = expected_without_suspects(values[alarming], self.mean, self.precision, expected[alarming])
        return expected
