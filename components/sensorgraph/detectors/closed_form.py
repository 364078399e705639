"""Detectors that are solved rather than trained. A refit is cheap, so all of history can be held out in turn."""

import copy
from abc import abstractmethod
from collections.abc import Iterator
from typing import Self

import numpy as np

from sensorgraph.detectors.contract import Curve, Detector, P
from sensorgraph.preparation.history import History
from sensorgraph.workspace.storage import Array

FOLDS = 5
BLOCK = 4096


class ClosedForm(Detector[P]):
    weights: dict[str, Array]

    @abstractmethod
    def _solve(self, mean: Array, covariance: Array) -> dict[str, Array]:
        """From the moments of a row and its `context` earlier rows, newest first and side by side."""

    def _fit(self, history: History, targets: Array) -> Curve:
        self.weights = self._from_sums(self._sums(history, targets))
        return []

    def _held_out(self, history: History, targets: Array) -> Iterator[tuple[Self, Array]]:
        total = self._sums(history, targets)
        for fold in np.array_split(targets, FOLDS):
            other = copy.copy(self)
            other.weights = self._from_sums(total - self._sums(history, fold))
            yield other, fold

    def _sums(self, history: History, targets: Array) -> Array:
        """The sum of x xᵀ over windows x that end in a 1, which holds their count and mean too."""
        size = (self.context + 1) * len(self.sensors) + 1
        sums = np.zeros((size, size))
        for first in range(0, len(targets), BLOCK):
            rows = targets[first : first + BLOCK, None] - np.arange(self.context + 1)
            windows = np.column_stack([history.values[rows].reshape(len(rows), -1), np.ones(len(rows))])
            sums += windows.T @ windows
        return sums

    def _from_sums(self, sums: Array) -> dict[str, Array]:
        moments = sums / sums[-1, -1]
        mean = moments[-1, :-1]
        solved = self._solve(mean, moments[:-1, :-1] - np.outer(mean, mean))
        return {name: np.ascontiguousarray(array) for name, array in solved.items()}

    def _weights(self) -> dict[str, Array]:
        return self.weights

    def _restore(self, weights: dict[str, Array]) -> None:
        self.weights = weights


def partial_correlations(precision: Array) -> Array:
    """How strongly each pair is related once all other sensors are accounted for."""
    scale = np.sqrt(precision.diagonal())
    return np.abs(precision) / np.outer(scale, scale)
