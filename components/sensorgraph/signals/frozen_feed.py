"""Recognise a feed on which every sensor stands still: a stalled collector, or an export filled
forward.

How long a healthy feed may stand still is learned, since a coarse or quiet one does so all the
time.
"""

from dataclasses import dataclass, field

import numpy as np

from sensorgraph.core.stretches import RECURRENCE, run_lengths, runs
from sensorgraph.core.types import Array

LEAST_PATIENCE = 3  # repeated rows; one or two are a logger's hiccup
LEAST_MOVES = 20
FROZEN_ROWS = 10
FROZEN_FACTOR = 5  # times the longest of 99 in 100 pauses
MOST_RESTS = 8


@dataclass(frozen=True)
class FrozenFeedLimits:
    # repeated rows before a feed is frozen; None if its history hardly moved
    patience: int | None = None
    # rows at which the plant often stands still
    rests: list[list[float]] = field(default_factory=list)

    @classmethod
    def fit(cls, values: Array) -> tuple["FrozenFeedLimits", Array]:
        """Learn the limits from a history, and return them with its frozen stretches, [stretches,
        2].
        """
        repeats = _repeats(values, np.full(values.shape[1], np.inf))
        pauses, moves = runs(repeats), int((~repeats).sum())
        if moves < LEAST_MOVES:
            return cls(), pauses[:0]
        lengths = pauses[:, 1] - pauses[:, 0]
        after_each_move = np.pad(lengths, (0, moves - len(lengths)))
        long = lengths >= max(FROZEN_ROWS, FROZEN_FACTOR * np.quantile(after_each_move, 0.99))

        held = np.nan_to_num(values[pauses[:, 0]])
        rests = _recurring(held[lengths >= FROZEN_ROWS])
        resting = _is_one_of(held, rests)
        patience = max(LEAST_PATIENCE, 2 * int(lengths[~long & ~resting].max(initial=0)))
        return cls(patience, rests.tolist()), pauses[long & ~resting]


class FrozenFeedDetector:
    """Applies `FrozenFeedLimits` to one stream of rows."""

    STATE = ("previous", "repeated")

    def __init__(self, stillness: FrozenFeedLimits, columns: int) -> None:
        self.patience = stillness.patience
        self.rests = np.array(stillness.rests, np.float32).reshape(-1, columns)
        self.previous = np.full(columns, np.inf)
        self.repeated = 0

    def push(self, values: Array) -> Array:
        """Return whether the feed is frozen in each row."""
        if self.patience is None or not len(values):
            return np.zeros(len(values), bool)
        repeated = run_lengths(_repeats(values, self.previous), before=self.repeated)
        self.previous, self.repeated = values[-1].copy(), min(int(repeated[-1]), self.patience)
        frozen = repeated >= self.patience
        if frozen.any():
            frozen[frozen] = ~_is_one_of(np.nan_to_num(values[frozen]), self.rests)
        return frozen


def _repeats(values: Array, previous: Array) -> Array:
    """Return a mask of the rows that bring nothing new.

    A sensor that drops out brings nothing; an empty row is no repeat.
    """
    missing = np.isnan(values)
    same = np.vstack([values[:1] == previous, values[1:] == values[:-1]])
    return (same | missing).all(1) & ~missing.all(1)


def _recurring(rows: Array) -> Array:
    distinct, counts = np.unique(rows, axis=0, return_counts=True)
    common = np.argsort(-counts, kind="stable")[:MOST_RESTS]
    return distinct[common[counts[common] >= RECURRENCE]]


def _is_one_of(rows: Array, rests: Array) -> Array:
    return (rows[:, None] == rests).all(2).any(1)
