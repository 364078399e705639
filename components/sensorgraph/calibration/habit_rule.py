"""Correct a detector's row scores by the habits: add their errors, and allow for each occasion."""

from dataclasses import dataclass, field, replace

import numpy as np

from sensorgraph.core.arrays import TINY
from sensorgraph.core.storage import pack_arrays, unpack_arrays
from sensorgraph.core.types import Array, Json
from sensorgraph.signals.habits.habits import HabitRows
from sensorgraph.signals.habits.transitions import NONE

RARE = 0.99
# of a habit's error of 1, in rare scores of the detector. Higher finds more shapes, and fewer
# spikes
WEIGHT = 4.0
CLEAR = 4.0  # times a column's usual part. An occasion with less may have had it by chance
SATURATION = 100.0  # a squared error grows only logarithmically beyond this


def _none() -> Array:
    return np.empty(0, int)


@dataclass(frozen=True)
class HabitRule:
    columns: Array = field(default_factory=_none)  # of the habits' errors
    weights: Array = field(default_factory=_none)  # of their squares
    # rising: those on which some part is usually larger
    occasions: Array = field(default_factory=_none)
    factors: Array = field(default_factory=_none)  # [occasions, columns] by how much
    # a paper's or a baseline's score stays as it is, and only its parts change
    changes_score: bool = False

    @classmethod
    def weighing(
        cls, scores: Array, rows: HabitRows, columns: Array, changes_score: bool
    ) -> "HabitRule":
        """Weigh the habits' errors against a detector's held-out row scores."""
        ordinary = scores[rows.occasions == NONE]
        rare = np.quantile(ordinary, RARE) if len(ordinary) else 1
        return cls(
            columns,
            np.full(len(columns), WEIGHT * max(rare, 1) / max(len(columns), 1)),
            changes_score=changes_score,
        )

    def allowing_for(self, parts: Array, occasions: Array) -> "HabitRule":
        """Return it with an allowance for each occasion on which the held-out parts are larger than
        usual.
        """
        kinds, factors = _factors(parts, occasions)
        return replace(self, occasions=kinds, factors=factors)

    def apply(self, scores: Array, parts: Array, rows: HabitRows) -> None:
        """Correct some row scores and their parts in place."""
        for column, weight, errors in zip(self.columns, self.weights, rows.errors.T):
            scores += weight * _saturated(errors) * self.changes_score
            # Parts raise incidents. A shape stays a little odd for many rows, and that must not add
            # up to one.
            parts[:, column] += weight * _saturated((errors - 1).clip(0))
        self.allow(scores, parts, rows.occasions)

    def allow(self, scores: Array, parts: Array, occasions: Array) -> None:
        """Take off, in place, what is usual on each row's occasion."""
        if len(self.occasions):
            places = np.searchsorted(self.occasions, occasions).clip(max=len(self.occasions) - 1)
            rows = np.flatnonzero(self.occasions[places] == occasions)
            excess = parts[rows].clip(0) * (1 - 1 / self.factors[places[rows]])
            parts[rows] -= excess
            scores[rows] = (
                (scores[rows] - excess.sum(1)).clip(0) if self.changes_score else scores[rows]
            )

    def to_json(self) -> Json:
        arrays = {
            name: array for name, array in vars(self).items() if isinstance(array, np.ndarray)
        }
        return {"changes_score": self.changes_score, "arrays": pack_arrays(arrays)}

    @classmethod
    def from_json(cls, stored: Json) -> "HabitRule":
        return cls(**unpack_arrays(stored["arrays"]), changes_score=stored["changes_score"])


def _saturated(errors: Array) -> Array:
    return np.asarray(SATURATION * np.log1p(errors**2 / SATURATION))


def _factors(parts: Array, occasions: Array) -> tuple[Array, Array]:
    """Measure how large each column's part is on each occasion, in its usual parts."""
    rows = np.flatnonzero(occasions != NONE)
    rows = rows[np.argsort(occasions[rows], kind="stable")]
    kinds, firsts, counts = np.unique(occasions[rows], return_index=True, return_counts=True)
    if not len(rows):
        return _none(), _none()
    # What came a row earlier or later could have come then: no job keeps its time exactly.
    own = np.maximum.reduce(
        [parts[(rows + away).clip(0, len(parts) - 1)] for away in (-1, 0, 1)]
    ).clip(0)
    sizes = np.maximum(
        np.add.reduceat(own, firsts) / counts[:, None], np.maximum.reduceat(own, firsts) / CLEAR
    )
    usual = parts[:: 1 + len(parts) // 10_000].clip(0)
    usual = np.minimum(usual, np.quantile(usual, RARE, axis=0)).mean(0)
    factors = sizes / (np.maximum(usual, usual.mean() / 10) + TINY)
    factors[(factors < CLEAR) | (counts < 2)[:, None]] = 1
    kept = (factors > 1).any(1)
    return kinds[kept], factors[kept].astype(np.float32)
