"""Detectors that are solved rather than trained.

A refit is cheap, so all of history can be held out in turn.
"""

import copy
import weakref
from abc import abstractmethod
from collections.abc import Iterator
from typing import Self

import numpy as np

from sensorgraph.core.training.callbacks import Curve
from sensorgraph.core.types import Array
from sensorgraph.detectors.closed_form.moments import Sums, moments
from sensorgraph.detectors.contract import Detector, P
from sensorgraph.training_data.training_data import TrainingData

FOLDS = 5
# Of a longer history, stretches that are spread over all of it set the threshold.
CALIBRATED_CELLS, LEAST_CALIBRATED, STRETCH_ROWS = 12_000_000, 50_000, 2_000


class ClosedForm(Detector[P]):
    weights: dict[str, Array]
    _sums: tuple[weakref.ref[TrainingData], list[Sums]] | None = None

    @abstractmethod
    def _solve(self, mean: Array, covariance: Array) -> dict[str, Array]:
        """Fit the weights from the moments of a row and its `context` earlier rows, newest first
        and side by side.
        """

    def _fit(self, history: TrainingData, targets: Array) -> Curve:
        self.weights = self._from_sums(history, targets, self._of_folds(history, targets))
        return []

    def _held_out(self, history: TrainingData, targets: Array) -> Iterator[tuple[Self, Array]]:
        folds, sums = np.array_split(targets, FOLDS), self._of_folds(history, targets)
        self._sums = None
        for index, fold in enumerate(folds):
            other, rest = copy.copy(self), np.concatenate(folds[:index] + folds[index + 1 :])
            other._refit(history, rest, sums[:index] + sums[index + 1 :])
            yield (
                other,
                _stretches(
                    fold, max(CALIBRATED_CELLS // len(self.sensors), LEAST_CALIBRATED) // FOLDS
                ),
            )

    def _refit(self, history: TrainingData, targets: Array, sums: list[Sums]) -> None:
        self.weights = self._from_sums(history, targets, sums)

    def _of_folds(self, history: TrainingData, targets: Array) -> list[Sums]:
        """Return the sums of each fold, cached.

        Holding out usually follows the fit, and needs the same sums.
        """
        if self._sums is None or self._sums[0]() is not history:
            sums = [Sums.of(history, fold, self.context) for fold in np.array_split(targets, FOLDS)]
            self._sums = weakref.ref(history), sums
        return self._sums[1]

    def _from_sums(
        self, history: TrainingData, targets: Array, sums: list[Sums]
    ) -> dict[str, Array]:
        solved = self._solve(*moments(history, targets, sum(sums[1:], sums[0])))
        return {name: np.ascontiguousarray(array) for name, array in solved.items()}

    def _weights(self) -> dict[str, Array]:
        return self.weights

    def _restore(self, weights: dict[str, Array]) -> None:
        self.weights = weights


def _stretches(targets: Array, most: int) -> Array:
    if len(targets) <= most:
        return targets
    firsts = np.linspace(0, len(targets) - STRETCH_ROWS, most // STRETCH_ROWS).astype(int)
    return targets[(firsts[:, None] + np.arange(STRETCH_ROWS)).ravel()]


def partial_correlations(precision: Array) -> Array:
    """Compute how strongly each pair is related once all other sensors are accounted for."""
    scale = np.sqrt(precision.diagonal())
    return np.abs(precision) / np.outer(scale, scale)
