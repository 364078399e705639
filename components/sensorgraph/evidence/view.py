"""One way of computing residuals, as the evidence bank needs it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Protocol

import numpy as np

from sensorgraph.core.types import Array
from sensorgraph.evidence.scales import Scales
from sensorgraph.signals.residuals import Residuals
from sensorgraph.signals.rows import Rows

# What a sensor is expected from: the other sensors, the inputs alone, or the other sensors by the
# relations of the reference.
Basis = Literal["others", "inputs", "reference"]


class Predictor(Protocol):
    def __call__(self, rows: Rows, hidden: Array, only: Array | None = None) -> Residuals:
        """Compute the residuals of all columns or `only` some, with further readings `hidden`."""


@dataclass(frozen=True)
class View:
    """A network and its scales, on a model's columns.

    Attributes:
        basis: Which view it is.
        residuals: Computes those of some rows.
        scales: Measured on its held-out residuals.
        mean: [columns] in its history.
        spread: [columns] the standard deviation there.
        sources: [columns, sources] the columns that each is predicted from, the best first, or -1.
        leaders: [columns, sources] those of them whose past it follows, or -1.
        owners: [columns] the sensor of each.
    """

    basis: Basis
    residuals: Predictor
    scales: Scales
    mean: Array
    spread: Array
    sources: Array
    leaders: Array
    owners: Array

    @cached_property
    def same_sensor(self) -> Array:
        """A mask of the pairs of columns that belong to one sensor."""
        return np.asarray(self.owners[:, None] == self.owners)

    def dependants(self, column: int) -> Array:
        """Return a mask of the columns that have a column among their sources."""
        return np.asarray((self.sources == column).any(1))

    def neighbours(self, column: int) -> Array:
        """Return a mask of a column's sources and dependants."""
        return self.dependants(column) | np.isin(np.arange(len(self.owners)), self.sources[column])

    def first_of_each_sensor(self, columns: Array) -> Array:
        """Drop each column whose sensor has come before."""
        firsts = np.unique(self.owners[columns], return_index=True)[1]
        return np.asarray(columns[np.sort(firsts)])
