"""Sharpen a detector's account of a row: which sensors weigh most, and what they should have read."""

import numpy as np

from sensorgraph.core.ewma import smooth
from sensorgraph.core.types import Array
from sensorgraph.detectors.suspects import expected_without_suspects
from sensorgraph.preparation.scaling.scaler import Scaler

NOISE_FLOOR = 0.01  # of a sensor's range
# Of a sensor's level. One that hardly moved in history, such as a memory size, leaves its range for a trifle.
TRIFLE = 0.01
TELLING_DEVIATIONS = 10  # at which a sensor's part of the score counts fourfold
BLAME_ROWS = 30
FURTHEST = 1e9  # a reading of 1e38 would drown the others in rounding error


class Causes:
    """Weighs the sensors' contributions, and corrects their expected values.

    Its arrays are [rows, columns], scaled but not clipped.
    """

    def __init__(self, scaler: Scaler, owners: Array) -> None:
        self.groups = [np.flatnonzero(owners == sensor) for sensor in np.flatnonzero(np.bincount(owners) > 1)]
        self.mean = scaler.mean
        self.precision = np.linalg.inv(scaler.covariance + NOISE_FLOOR**2 * np.eye(len(scaler.mean)))
        level = np.abs(scaler.mean + scaler.low / scaler.span)
        self.usual_deviation = np.sqrt(scaler.covariance.diagonal()) + NOISE_FLOOR + TRIFLE * level
        self.blame = np.zeros(len(scaler.mean))

    def weighed(self, contribution: Array, values: Array) -> Array:
        """Weigh each contribution by the size of its deviation.

        The score clips and saturates, so that to it all large deviations look alike. Their size comes back here.
        """
        weight = np.abs(values - self.mean)
        weight *= 1 / (TELLING_DEVIATIONS * self.usual_deviation)
        np.minimum(weight, FURTHEST / TELLING_DEVIATIONS, out=weight)
        weight += 1
        weight *= weight
        weight *= contribution
        return np.asarray(weight)

    def expected(self, by_detector: Array, values: Array, contribution: Array, alarming: Array) -> Array:
        """Correct the expected values of rows under alarm.

        Under alarm, a faulty sensor must not bend what is expected of its neighbours.
        """
        if not alarming.any():
            return by_detector
        # A sensor that jumped as the alarm began stays the first suspect for a while.
        blame = smooth(contribution[alarming], self.blame, 1 / BLAME_ROWS)
        expected = by_detector.copy()
        expected[alarming] = expected_without_suspects(
            values[alarming].clip(-FURTHEST, FURTHEST),
            self.mean,
            self.precision,
            expected[alarming],
            blame,
            self.groups,
        )
        return expected
