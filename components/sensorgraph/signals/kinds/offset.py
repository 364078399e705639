"""Small movements on a large offset, such as 10 MHz ± 0.2 Hz.

Detectors compute in float32, which would lose them.
"""

from dataclasses import dataclass

import numpy as np

from sensorgraph.core.types import Array
from sensorgraph.signals.kinds.measurement import Measurement

LARGE = 1e4  # times the range; float32 then leaves under a thousand steps for it
LEAST_VALUES = 5  # with fewer it is a constant whose last digit flickers


@dataclass(frozen=True)
class Offset(Measurement):
    name = "offset"

    base: float

    @staticmethod
    def fits(known: Array) -> bool:
        low, high = np.quantile(known, [0.02, 0.98])
        return bool(abs(low) > LARGE * (high - low) > 0) and len(np.unique(known)) >= LEAST_VALUES

    @classmethod
    def fit(cls, known: Array) -> "Offset":
        return cls(float(np.median(known)))

    def encode(self, readings: Array) -> Array:
        return (readings - self.base)[:, None]

    def decode(self, columns: Array) -> Array:
        return columns[:, 0].astype(float) + self.base

    def show(self, value: float) -> float:
        return float(f"{value:.13g}")

    def describe(self) -> str:
        return f"a small movement around {self.base:.10g}"
