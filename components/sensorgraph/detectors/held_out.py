"""A trained detector's errors on rows that are known to be normal: all that calibration needs."""

from dataclasses import dataclass
from typing import Any

from sensorgraph.core.types import Array
from sensorgraph.detectors.contract import Detector
from sensorgraph.signals.habits.habits import HabitRows
from sensorgraph.training_data.training_data import TrainingData


@dataclass(frozen=True)
class HeldOut:
    """The errors on the rows of a history that the detector was not trained on."""

    errors: Array  # [rows, columns, channels]
    starts: Array  # [rows] true after a break
    habits: HabitRows

    @classmethod
    def of(cls, detector: Detector[Any], history: TrainingData) -> "HeldOut":
        errors, starts, rows = detector.held_out_errors(history)
        return cls(errors, starts, history.habit_rows.take(rows))

    def to_arrays(self, prefix: str) -> dict[str, Array]:
        habits = {f"habits.{name}": array for name, array in vars(self.habits).items()}
        arrays = {"errors": self.errors, "starts": self.starts, **habits}
        return {prefix + name: array for name, array in arrays.items()}

    @classmethod
    def from_arrays(cls, stored: dict[str, Array], prefix: str) -> "HeldOut":
        habits = HabitRows(stored[f"{prefix}habits.errors"], stored[f"{prefix}habits.occasions"])
        return cls(stored[f"{prefix}errors"], stored[f"{prefix}starts"], habits)
