"""Let the other sensors stand in for a reading that is missing, or known only roughly."""

import numpy as np

from sensorgraph.core.types import Array


class Imputer:
    """Takes the sensors as jointly normal, and moves each doubtful value to its mean given the
    others.
    """

    def __init__(self, mean: Array, precision: Array) -> None:
        self.mean, self.precision = mean, precision

    def impute(self, values: Array, uncertainty: Array) -> None:
        """Impute in place.

        `uncertainty` is the width of the interval that holds each true value: 0, a step, or
        infinite.
        """
        unsure = np.flatnonzero(uncertainty.any(1))
        if not len(unsure):
            return
        # Rows with the same doubts share one system of equations.
        patterns, pattern_of, sizes = np.unique(
            uncertainty[unsure], axis=0, return_inverse=True, return_counts=True
        )
        by_pattern = unsure[np.argsort(pattern_of, kind="stable")]
        for pattern, rows in zip(patterns, np.split(by_pattern, np.cumsum(sizes))):
            self._impute_alike(values, rows, pattern)

    def _impute_alike(self, values: Array, rows: Array, uncertainty: Array) -> None:
        sensors = np.flatnonzero(uncertainty)
        width = uncertainty[sensors]
        own_precision = np.diag(12 / width**2)  # a uniform error has the variance width² / 12
        system = self.precision[np.ix_(sensors, sensors)] + own_precision
        tension = self.precision[sensors] @ (values[rows] - self.mean).T
        excess = np.linalg.solve(system, tension).T
        values[np.ix_(rows, sensors)] -= excess.clip(-width / 2, width / 2)
