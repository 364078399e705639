"""A trained detector's errors on rows that are known to be normal: all that calibration needs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sensorgraph.core.types import Array
from sensorgraph.detectors.contract import Detector
from sensorgraph.preparation.training_data import TrainingData


@dataclass(frozen=True)
class HeldOut:
    errors: Array  # [rows, columns, channels] of history that it was not trained on
    starts: Array  # [rows] true after a break
    harmless: list[Array]  # the errors of each dismissed burst

    @classmethod
    def of(cls, detector: Detector[Any], history: TrainingData, harmless: TrainingData) -> "HeldOut":
        targets = harmless.targets(detector.context)
        bursts = harmless.runs(targets, detector.context, len(harmless)) if len(targets) else ()
        errors = [detector.errors(values).values.astype(np.float32) for values, _ in bursts]
        return cls(*detector.held_out_errors(history), errors)

    def to_arrays(self, prefix: str) -> dict[str, Array]:
        bursts = {f"{prefix}harmless.{number:04}": errors for number, errors in enumerate(self.harmless)}
        return {f"{prefix}errors": self.errors, f"{prefix}starts": self.starts} | bursts

    @classmethod
    def from_arrays(cls, stored: dict[str, Array], prefix: str) -> "HeldOut":
        bursts = [stored[name] for name in sorted(stored) if name.startswith(f"{prefix}harmless.")]
        return cls(stored[f"{prefix}errors"], stored[f"{prefix}starts"], bursts)
