"""Sums of observed and expected values, from which an incident's figures are taken."""

from dataclasses import dataclass

import numpy as np

from sensorgraph.core.types import Array
from sensorgraph.signals.residuals import Residuals


@dataclass(frozen=True)
class Totals:
    """Each column's sums over a period, in the rows where it was both read and expected.

    Attributes:
        first: The time of the first row.
        last: The time of the last row.
        sums: [4, columns] the number of rows, and the sums of observed, expected and z.
    """

    first: int
    last: int
    sums: Array

    @classmethod
    def of(cls, times: Array, residuals: Residuals) -> "Totals":
        return cls.of_periods(times, residuals, np.zeros(1, int))[0]

    @classmethod
    def of_periods(cls, times: Array, residuals: Residuals, firsts: Array) -> list["Totals"]:
        """Total each of some consecutive periods, which begin at the rows `firsts`."""
        z = residuals.z
        is_known = ~np.isnan(z)
        terms = np.where(is_known, [is_known, residuals.observed, residuals.expected, z], 0)
        sums = np.add.reduceat(terms, firsts, axis=1, dtype=float)
        ends = zip(times[firsts].tolist(), times[np.append(firsts[1:], 0) - 1].tolist())
        return [cls(*period, sums[:, number].copy()) for number, period in enumerate(ends)]

    def __add__(self, later: "Totals") -> "Totals":
        return Totals(self.first, later.last, self.sums + later.sums)

    def after(self, earlier: "Totals | None") -> "Totals":
        """Join it to the totals of the period before, if there are any."""
        return earlier + self if earlier else self

    @property
    def rows(self) -> Array:
        return np.asarray(self.sums[0])

    @property
    def means(self) -> Array:
        """The mean observed value, expected value and z, as [3, columns]."""
        return np.asarray(self.sums[1:] / np.where(self.rows, self.rows, np.nan))
