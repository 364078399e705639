"""Compute the mean and covariance of windows: a row and its earlier rows, newest first and side by
side.
"""

from dataclasses import dataclass

import numpy as np

from sensorgraph.core.arrays import working_type
from sensorgraph.core.types import Array
from sensorgraph.training_data.training_data import TrainingData

BLOCK = 2048


@dataclass(frozen=True)
class Sums:
    """Sums of products over some windows.

    The others follow from these, as each window is the last moved on by a row.
    """

    values: Array  # [lags x sensors]
    products: Array  # [sensors, lags x sensors] of the newest row with each

    @classmethod
    def of(cls, history: TrainingData, targets: Array, context: int) -> "Sums":
        sensors = len(history.sensors)
        values = np.zeros((context + 1) * sensors)
        products = np.zeros((sensors, (context + 1) * sensors))
        for first in range(0, len(targets), BLOCK):
            windows = _windows(history, targets[first : first + BLOCK], context + 1)
            total = windows.sum(0, dtype=float)
            # Centred, the products are small enough for float32.
            centred = windows - (total / len(windows)).astype(working_type(sensors))
            values += total
            products += centred[:, :sensors].T @ centred
            products += np.outer(total[:sensors] / len(windows), total)
        return cls(values, products)

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self.values + other.values, self.products + other.products)


def moments(history: TrainingData, targets: Array, sums: Sums) -> tuple[Array, Array]:
    """Compute the mean and covariance of the windows that end at `targets`.

    `sums` are those of the `targets`.
    """
    n, size = sums.products.shape
    products = np.empty((size, size))
    products[:n], products[:, :n] = sums.products, sums.products.T
    if size > n:
        # One lag further back, each run of targets gains the window before it, and loses its last.
        breaks = np.flatnonzero(np.diff(targets) > 1)
        before, last = targets[np.append(0, breaks + 1)] - 1, targets[np.append(breaks, -1)]
        products[n:, n:] = 0
        for first in range(0, len(last), BLOCK):
            ends = before[first : first + BLOCK], last[first : first + BLOCK]
            gained, lost = (_windows(history, rows, size // n - 1).astype(float) for rows in ends)
            for row in range(0, size - n, n):
                own = np.vstack([gained[:, row : row + n], -lost[:, row : row + n]])
                products[n + row : 2 * n + row, n:] += own.T @ np.vstack([gained, lost])
        for row in range(n, size, n):
            products[row : row + n, n:] += products[row - n : row, :-n]
    mean = sums.values / len(targets)
    products /= len(targets)
    for row in range(0, size, n):
        products[row : row + n] -= np.outer(mean[row : row + n], mean)
    return mean, products


def _windows(history: TrainingData, targets: Array, rows: int) -> Array:
    return history.values[targets[:, None] - np.arange(rows)].reshape(len(targets), -1)
