"""Gather row scores over time. State carries across calls, so chunking changes nothing."""

from dataclasses import dataclass

import numpy as np

from sensorgraph.workspace.storage import Array

AVERAGE_ROWS = 4


@dataclass(frozen=True)
class Gathering:
    mode: str  # see `Recipe.gather`
    normal: float  # the mean row score of normal data, from which each segment starts
    fast_rows: float
    slow_rows: float | None
    slow_limit: float  # no row adds more to the slow scale, so a spike leaves no long tail


class Evidence:
    def __init__(self, gathering: Gathering, sensors: int) -> None:
        self.gathering = gathering
        # The score rides as column 0 beside the sensors' parts.
        self.start = np.append(gathering.normal, np.full(sensors, gathering.normal / sensors))
        self.reset()

    def reset(self) -> None:
        self.recent = np.tile(self.start, (AVERAGE_ROWS - 1, 1))
        self.fast, self.slow = self.start.copy(), self.start.copy()

    def push(self, score: Array, parts: Array) -> tuple[Array, Array]:
        how, rows = self.gathering, np.column_stack([score, parts])
        if how.mode == "average":
            rows = np.vstack([self.recent, rows])
            self.recent = rows[len(score) :].copy()
            rows = np.mean([rows[lag : lag + len(score)] for lag in range(AVERAGE_ROWS)], 0)
        elif how.mode != "row":
            gathered = smooth(rows, self.fast, 1 / how.fast_rows)
            if how.mode == "scales" and how.slow_rows:
                limited = rows * (how.slow_limit / np.maximum(score, how.slow_limit))[:, None]
                gathered = (gathered + smooth(limited, self.slow, 1 / how.slow_rows)) / 2
            return np.sqrt(gathered[:, 0].clip(0)), gathered[:, 1:]
        return rows[:, 0], rows[:, 1:]


def smooth(rows: Array, state: Array, rate: float) -> Array:
    """An exponential moving average, which leaves its last value in `state`."""
    smoothed, previous = rows * rate, state
    for row in smoothed:
        row += (1 - rate) * previous
        previous = row
    state[:] = previous
    return smoothed
