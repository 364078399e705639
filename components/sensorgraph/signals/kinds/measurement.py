"""The ordinary kind of signal, and what the other kinds override."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sensorgraph.core.types import Array

# What loggers write for "no reading".
NINES = [10.0**digits - tail for digits in range(3, 11) for tail in (1, 0.1, 0.01)]
INTEGER_LIMITS = [2.0**bits - less for bits in (15, 16, 31, 32) for less in (0, 1)]
SCALED_LIMITS = [limit / scale for limit in (32767, 32768, 65535) for scale in (10, 100)]
USUAL_CODES = np.array([*NINES, *INTEGER_LIMITS, *SCALED_LIMITS], np.float32)  # with either sign
# What a thermometer with a broken wire reads: absolute zero, in Celsius and in Fahrenheit.
ABSOLUTE_ZEROS = np.array([-273, -273.1, -273.15, -273.2, -459.67, -459.7, -460], np.float32)


def is_usual_code(readings: Array) -> Array:
    readings = readings.astype(np.float32)
    return np.asarray(np.isin(np.abs(readings), USUAL_CODES) | np.isin(readings, ABSOLUTE_ZEROS))


@dataclass(frozen=True)
class Measurement:
    """A reading that is used as it is. A kind's fields are stored with the model."""

    name: ClassVar[str] = "measurement"
    has_range: ClassVar[bool] = True  # whether its readings have a usual range, and a spread
    is_linear: ClassVar[bool] = True  # whether its column is its reading, less a constant

    @property
    def width(self) -> int:
        """How many columns it becomes."""
        return 1

    @property
    def parts(self) -> list[str]:
        """What each column holds, to follow the sensor's name."""
        return [""]

    def encode(self, readings: Array) -> Array:
        """Turn readings [rows] into columns [rows, width].

        A missing reading is NaN in every column.
        """
        return readings[:, None]

    def decode(self, columns: Array) -> Array:
        """Turn columns [rows, width] back into readings [rows], in the sensor's own units."""
        return columns[:, 0]

    def difference(self, observed: float, expected: float) -> float:
        """Return by how much one decoded value exceeds another."""
        return observed - expected

    def show(self, value: float) -> float | str:
        """Format a decoded value, for an event."""
        return float(f"{value:.6g}")

    def describe(self) -> str:
        return "a measurement"
