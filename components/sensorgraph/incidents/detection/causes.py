"""Sharpen a detector's account of a row: which sensors weigh most, and what they should have
read.
"""

import numpy as np

from sensorgraph.core.ewma import smooth
from sensorgraph.core.types import Array
from sensorgraph.preparation.preparation import Preparation
from sensorgraph.preparation.scaling.scaler import NOISE_FLOOR

# Of a sensor's level. One that hardly moved in history, such as a memory size, leaves its range for
# a trifle.
TRIFLE = 0.01
TELLING_DEVIATIONS = 10  # at which a sensor's part of the score counts fourfold
BLAME_ROWS = 30
MOST_SUSPECTS = 3
NEAR_TIE = 0.5


class Causes:
    """Weighs the sensors' contributions, and finds their expected values.

    Its arrays are [rows, columns].
    """

    STATE = ("blame",)

    def __init__(self, preparation: Preparation) -> None:
        scaler, self.signals = preparation.scaler, preparation.signals
        self.mean, self.regression = scaler.mean, preparation.expectation.regression
        level = np.abs(scaler.mean + scaler.low / scaler.span)
        self.usual_deviation = np.sqrt(scaler.covariance.diagonal()) + NOISE_FLOOR + TRIFLE * level
        self.blame = np.zeros(len(scaler.mean))

    def weighed(self, contribution: Array, unclipped: Array) -> Array:
        """Weigh each contribution by the size of its scaled value's deviation.

        The score clips and saturates, so that to it all large deviations look alike. Their size
        comes back here.
        """
        weight = np.abs(unclipped - self.mean)
        weight *= 1 / (TELLING_DEVIATIONS * self.usual_deviation)
        np.minimum(weight, 1e8, out=weight)  # a reading of 1e38 would overflow
        weight += 1
        weight *= weight
        weight *= contribution
        return np.asarray(weight)

    def expected(self, values: Array, habit_sources: Array, contribution: Array) -> Array:
        """Say what rows under alarm should have read, without letting a faulty sensor bend its
        neighbours.

        The sensor that fits worst is left out as a source, and the rest are judged again, until
        they all fit. One row cannot tell which of two twins is wrong, so among near ties the one
        that has lately had most blame goes first.
        """
        blame, owners = smooth(contribution, self.blame, 1 / BLAME_ROWS), self.signals.owners
        values, rows = values + self.signals.origins, np.arange(len(values))
        expected, suspects = np.empty(values.shape), np.zeros(values.shape, bool)
        for _ in range(MOST_SUSPECTS + 1):
            predicted = self.regression.predict(
                np.hstack([values[rows], habit_sources[rows]]), suspects[rows], dtype=float
            )
            expected[rows] = predicted.expected
            misfit = (
                np.nan_to_num(np.abs(values[rows] - predicted.expected) / predicted.usual_error)
                * ~suspects[rows]
            )
            rows, misfit = rows[misfit.max(1) > 1], misfit[misfit.max(1) > 1]
            if not len(rows):
                break
            worst = np.where(
                misfit >= NEAR_TIE * misfit.max(1, keepdims=True), blame[rows], -np.inf
            ).argmax(1)
            suspects[rows] |= owners == owners[worst, None]
        return np.asarray(expected - self.signals.origins)
