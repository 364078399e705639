"""Scores -> alarms: a threshold that may follow drift, a minimum duration, and hysteresis."""

from dataclasses import dataclass
from statistics import median

import numpy as np

from sensorgraph.core.stretches import last_true, run_lengths
from sensorgraph.core.types import Array

BLOCKS = 20  # the drift window is kept as this many medians
PATIENCE = 6  # drift windows; a rise past `max_lift` is followed once it fills half of them


@dataclass(frozen=True)
class Limits:
    threshold: float
    normal: float  # the median score of normal data
    min_duration: int
    release: float  # an alarm ends this far up from `normal` to the threshold
    drift_window: int
    max_lift: float  # in thresholds; 0 keeps the threshold fixed


@dataclass(frozen=True)
class Alarms:
    threshold: Array
    alarm: Array
    shifted: Array  # would be an alarm, had the threshold not followed a lasting rise of the score


class Latch:
    """Holds an alarm: on after `min_duration` rows over the threshold, off at the first row down to
    `release`.
    """

    STATE = ("rows_over", "on")

    def __init__(self, min_duration: int) -> None:
        self.min_duration = min_duration
        self.rows_over = 0
        self.on = False

    def push(self, score: Array, threshold: Array | float, release: Array | float) -> Array:
        rows_over = run_lengths(score > threshold, before=self.rows_over)
        last_raised = last_true(rows_over >= self.min_duration)
        last_released = last_true(~(score > release))
        untouched = (last_raised < 0) & (last_released < 0)
        on = np.where(untouched, self.on, last_raised > last_released)
        self.rows_over = min(int(rows_over[-1]), self.min_duration)
        self.on = bool(on[-1])
        return on


class AlarmTracker:
    STATE = ("medians", "block", "lift", "latch", "fixed_latch")

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.medians = [limits.normal] * (PATIENCE * BLOCKS)
        self.block: list[float] = []
        self.lift = 0.0
        self.reset()

    def reset(self) -> None:
        """End any alarm, as at a gap. The level that the score has drifted to is kept."""
        self.latch = Latch(self.limits.min_duration)
        self.fixed_latch = Latch(self.limits.min_duration)

    def push(self, score: Array) -> Alarms:
        limits = self.limits
        room = limits.threshold - limits.normal
        release = limits.normal + limits.release * room
        lift = self._lifts(score)
        alarm = self.latch.push(score, limits.threshold + lift, release + lift)
        fixed = self.fixed_latch.push(score, limits.threshold, release)
        return Alarms(limits.threshold + lift, alarm, fixed & ~alarm & (lift > room / 2))

    def _lifts(self, score: Array) -> Array:
        """Measure how far the median of earlier scores lies above normal.

        A gross rise is followed much later.
        """
        limits, lifts, done = self.limits, np.empty(len(score)), 0
        size = limits.drift_window // BLOCKS
        while done < len(score):
            taken = score[done : done + size - len(self.block)]
            lifts[done : done + len(taken)] = self.lift
            self.block, done = self.block + taken.tolist(), done + len(taken)
            if len(self.block) == size:
                self.medians, self.block = [*self.medians[1:], median(self.block)], []
                rise, lasting = (
                    median(m) - limits.normal for m in (self.medians[-BLOCKS:], self.medians)
                )
                ceiling = max(limits.max_lift * abs(limits.threshold), lasting)
                self.lift = min(max(rise, 0.0), ceiling) if limits.max_lift else 0.0
        return lifts
