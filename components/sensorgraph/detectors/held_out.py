"""A trained detector's errors on rows that are known to be normal: all that calibration needs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sensorgraph.calibration.switching import switching_rows
from sensorgraph.core.types import Array
from sensorgraph.detectors.contract import Detector
from sensorgraph.preparation.training_data import TrainingData

BY_ROW = ("errors", "starts", "switching")


@dataclass(frozen=True)
class HeldOut:
    errors: Array  # [rows, columns, channels] of history that it was not trained on
    starts: Array  # [rows] true after a break
    switching: Array  # [rows] true just after a stop or a start
    harmless: list[Array]  # the errors of each dismissed burst

    @classmethod
    def of(cls, detector: Detector[Any], history: TrainingData, harmless: TrainingData) -> "HeldOut":
        targets = harmless.targets(detector.context)
        bursts = harmless.runs(targets, detector.context, len(harmless)) if len(targets) else ()
        errors = [detector.errors(values).values.astype(np.float32) for values, _ in bursts]
        held_out, starts, rows = detector.held_out_errors(history)
        return cls(held_out, starts, switching_rows(history.values)[rows], errors)

    def to_arrays(self, prefix: str) -> dict[str, Array]:
        bursts = {f"{prefix}harmless.{number:04}": errors for number, errors in enumerate(self.harmless)}
        return {prefix + name: getattr(self, name) for name in BY_ROW} | bursts

    @classmethod
    def from_arrays(cls, stored: dict[str, Array], prefix: str) -> "HeldOut":
        bursts = [stored[name] for name in sorted(stored) if name.startswith(f"{prefix}harmless.")]
        return cls(**{name: stored[prefix + name] for name in BY_ROW}, harmless=bursts)
