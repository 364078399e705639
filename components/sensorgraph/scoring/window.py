"""Compute a detector's errors on a stream of scaled rows, each seen together with the rows before
it.
"""

from typing import Any

import numpy as np

from sensorgraph.core.stretches import last_true
from sensorgraph.core.types import Array
from sensorgraph.detectors.contract import Detector


class Window:
    """Keeps the last rows of a segment, and their uncertainty, as context for the next."""

    STATE = ("rows_scored", "values", "uncertainty")

    def __init__(self, detector: Detector[Any]) -> None:
        self.detector = detector
        self.signed = np.array([channel.signed for channel in detector.channels])
        self.rows_scored = 0
        self.clear()

    def clear(self) -> None:
        self.values = self.uncertainty = np.empty((0, len(self.detector.sensors)), np.float32)

    def push(self, scaled: Array, uncertainty: Array) -> Array | None:
        """Return the errors of the last rows: all that have enough context. None if no row has."""
        context = self.detector.context
        values = np.vstack([self.values, scaled])
        uncertainty = np.vstack([self.uncertainty, uncertainty])
        tail = slice(max(len(values) - context, 0), None)
        self.values, self.uncertainty = values[tail].copy(), uncertainty[tail].copy()
        if len(values) <= context:
            return None
        errors = self.detector.errors(values, self.rows_scored, np.isinf(uncertainty))
        self.rows_scored += len(errors)
        return self._forgive(errors, uncertainty) if uncertainty.any() else errors

    def _forgive(self, errors: Array, uncertainty: Array) -> Array:
        """Take off as much error as rounding explains.

        While a sensor's window has a gap, it has no error.
        """
        context = self.detector.context
        window_start = np.arange(len(errors))[:, None]
        has_gap = last_true(np.isinf(uncertainty))[context:] >= window_start  # [rows, sensors]
        # [rows, sensors, channels]
        slack = np.where(has_gap, 0, uncertainty[context:])[..., None] * self.signed
        return np.where(has_gap[..., None], np.nan, errors - errors.clip(-slack, slack))
