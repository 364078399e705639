"""What some sensors read, beside what the relation network expected of them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sensorgraph.core.types import Array

USUAL_RANGE = 3  # standard deviations on either side of the expected value
UNFAMILIAR = 2.0  # a widening from which the standard deviation is not known well


@dataclass(frozen=True)
class Residuals:
    """The source of every expected value that a user sees.

    Each attribute is [rows, columns], and NaN where it is unknown.

    Attributes:
        observed: The readings.
        expected: What the other sensors imply.
        std: The standard deviation of a healthy reading, in conditions that the history had.
        widening: A bounded factor of at least 1 on `std`, for conditions that it lacked.
        hidden_std: What hidden sources leave open. It is mostly a part of `std`.
    """

    observed: Array
    expected: Array
    std: Array
    widening: Array
    hidden_std: Array

    @property
    def z(self) -> Array:
        """The residuals, in widened standard deviations."""
        return np.asarray((self.observed - self.expected) / (self.std * self.widening))

    @property
    def usual_error(self) -> Array:
        """How far from the expected value a healthy reading may lie."""
        return np.asarray(USUAL_RANGE * self.std * self.widening)

    def in_usual_errors(self) -> Array:
        """Return the size of each residual as a share of the usual error.

        It is 0 where the expected value is unsure, for want of sources or of experience.
        """
        is_sure = (self.widening < UNFAMILIAR) & (UNFAMILIAR * self.hidden_std < self.std)
        return np.where(is_sure, np.nan_to_num(np.abs(self.z)) / USUAL_RANGE, 0)

    def take(self, index: Array | slice | tuple[Array | slice | int, ...]) -> Self:
        return type(self)(*(array[index] for array in vars(self).values()))

    def put(self, index: Array | slice | tuple[Array | slice, ...], other: Self) -> None:
        """Overwrite some cells with those of `other`."""
        for own, new in zip(vars(self).values(), vars(other).values()):
            own[index] = new

    @classmethod
    def unknown(cls, rows: int, columns: int) -> Self:
        return cls(*np.full((5, rows, columns), np.nan, np.float32))
