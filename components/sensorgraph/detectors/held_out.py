"""A trained detector's errors on rows that are known to be normal: all that calibration needs."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from sensorgraph.core.types import Array
from sensorgraph.detectors.contract import Detector
from sensorgraph.signals.habits.habits import HabitRows
from sensorgraph.training_data.training_data import TrainingData


@dataclass(frozen=True)
class ErrorRows:
    errors: Array  # [rows, columns, channels]
    starts: Array  # [rows] true after a break
    habits: HabitRows

    def segments(self) -> list[tuple[Array, HabitRows]]:
        """Return the errors and the habits of each stretch between two breaks."""
        parts = (
            slice(*ends) for ends in pairwise([*np.flatnonzero(self.starts), len(self.starts)])
        )
        return [(self.errors[part], self.habits.take(part)) for part in parts]

    def to_arrays(self, prefix: str) -> dict[str, Array]:
        habits = {f"habits.{name}": array for name, array in vars(self.habits).items()}
        return {
            prefix + name: array
            for name, array in {"errors": self.errors, "starts": self.starts, **habits}.items()
        }

    @classmethod
    def from_arrays(cls, stored: dict[str, Array], prefix: str) -> "ErrorRows":
        errors, starts, *habits = (
            stored[prefix + name]
            for name in ("errors", "starts", "habits.errors", "habits.occasions")
        )
        return cls(errors, starts, HabitRows(*habits))


@dataclass(frozen=True)
class HeldOut:
    history: ErrorRows  # that the detector was not trained on
    harmless: ErrorRows  # the dismissed bursts

    @classmethod
    def of(
        cls, detector: Detector[Any], history: TrainingData, harmless: TrainingData
    ) -> "HeldOut":
        errors, starts, rows = detector.held_out_errors(history)
        targets = harmless.targets(detector.context)
        runs = harmless.runs(targets, detector.context, len(harmless)) if len(targets) else ()
        bursts = [detector.errors(values).astype(np.float32) for values, _ in runs]
        firsts = np.concatenate([starts[:0], *(np.arange(len(burst)) == 0 for burst in bursts)])
        return cls(
            ErrorRows(errors, starts, history.habit_rows.take(rows)),
            ErrorRows(
                np.concatenate([errors[:0], *bursts]), firsts, harmless.habit_rows.take(targets)
            ),
        )

    def to_arrays(self, prefix: str) -> dict[str, Array]:
        return self.history.to_arrays(prefix) | self.harmless.to_arrays(f"{prefix}harmless.")

    @classmethod
    def from_arrays(cls, stored: dict[str, Array], prefix: str) -> "HeldOut":
        return cls(
            ErrorRows.from_arrays(stored, prefix),
            ErrorRows.from_arrays(stored, f"{prefix}harmless."),
        )
