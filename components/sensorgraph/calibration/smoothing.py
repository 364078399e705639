"""Gather row scores over time. State carries across calls, so chunking changes nothing."""

from dataclasses import dataclass

import numpy as np

from sensorgraph.calibration.recipe import Recipe
from sensorgraph.core.arrays import TINY
from sensorgraph.core.ewma import smooth
from sensorgraph.core.types import Array

AVERAGE_ROWS = 4
SLOW_QUANTILE = 0.97


@dataclass(frozen=True)
class Smoothing:
    mode: str  # see `Recipe.gather`
    normal: float  # the mean row score of normal data, from which each segment starts
    fast_rows: float
    slow_rows: float | None
    slow_limit: float  # no row adds more to the slow scale, so a spike leaves no long tail
    power: float = 1.0  # see `Recipe.power`; `normal` and the limit are raised to it too

    @classmethod
    def fit(
        cls, recipe: Recipe, scores: Array, fast_rows: float, slow_rows: float | None
    ) -> "Smoothing":
        tempered = scores**recipe.power
        slow_limit = max(float(np.quantile(tempered, SLOW_QUANTILE)), TINY)
        return cls(
            recipe.gather, float(tempered.mean()), fast_rows, slow_rows, slow_limit, recipe.power
        )


class ScoreSmoother:
    STATE = ("recent", "fast", "slow")

    def __init__(self, gathering: Smoothing, sensors: int) -> None:
        self.gathering = gathering
        # The score rides as column 0 beside the sensors' parts.
        self.start = np.append(gathering.normal, np.full(sensors, gathering.normal / sensors))
        self.reset()

    def reset(self) -> None:
        self.recent = np.tile(self.start, (AVERAGE_ROWS - 1, 1))
        self.fast, self.slow = self.start.copy(), self.start.copy()

    def push(self, score: Array, parts: Array) -> tuple[Array, Array]:
        rows = np.column_stack([score, parts])
        if self.gathering.mode == "average":
            rows = self._averaged(rows)
        elif self.gathering.mode != "row":
            rows = self._smoothed(rows)
            rows[:, 0] = np.sqrt(rows[:, 0])
        return rows[:, 0], rows[:, 1:]

    def _averaged(self, rows: Array) -> Array:
        joined = np.vstack([self.recent, rows])
        self.recent = joined[len(rows) :].copy()
        return np.mean([joined[lag : lag + len(rows)] for lag in range(AVERAGE_ROWS)], 0)

    def _smoothed(self, rows: Array) -> Array:
        """Average rows on the fast and the slow time scale.

        Only the score is tempered. The sensors' parts name the cause, for which the sharp rows say
        most.
        """
        how = self.gathering
        rows[:, 0] **= how.power
        gathered = smooth(rows, self.fast, 1 / how.fast_rows)
        if how.mode == "scales" and how.slow_rows:
            limited = rows * (how.slow_limit / np.maximum(rows[:, :1], how.slow_limit))
            gathered += smooth(limited, self.slow, 1 / how.slow_rows)
            gathered *= 0.5
        gathered[:, 0] = gathered[:, 0].clip(0) ** (1 / how.power)
        return gathered
