"""Measure on held-out residuals how large each moving average usually is, and may become."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from sensorgraph.core.storage import pack_arrays, unpack_arrays
from sensorgraph.core.time import DAY
from sensorgraph.core.types import Array, Json
from sensorgraph.evidence.statistics import (
    CLIP,
    OF_RESIDUALS,
    OF_WEAR,
    WANDERING,
    average,
    baseline_of,
    change_of,
    familiar_z,
    level_series,
    outlier_series,
    range_series,
    step_series,
)
from sensorgraph.evidence.thresholds import Replay
from sensorgraph.signals.residuals import Residuals
from sensorgraph.signals.timing.pace import MONTH

USUAL = 0.8  # the quantile of an average's size that counts as its usual one
MEASURED_SPANS = 8  # of a duration, that the history must hold for its usual size to be measured
HEADROOM = (
    1.2  # times the highest evidence of the history, beyond which no threshold is extrapolated
)
# The wandering that counts as calm is half of what it reaches in one row of twenty, with a floor.
CALM_SHARE, WIDE_WANDERING, LEAST_WANDERING = 0.5, 0.95, 0.25
# of z. A column with smaller steps mostly stands still, and its scatter comes and goes with its use
LEAST_STEP_SIZE = 0.3
RANGE_TAIL = 0.001
# A column that wanders slowly, as a temperature does, will leave the range of a history that lacks
# some seasons. It may do so by this many spans, times the share of it that is slow.
UNSEEN_SEASONS, SLOW_ROWS = 2.0, 48
LEAST_SPAN = 4  # standard deviations, for a column whose range is narrow or empty
SEASONS = 240 * DAY  # after which it is known how an output wanders under load
# a usual size under load. An output that wanders more does so for reasons that no sensor shows
STEADY = 0.55
CLEAN = 1.1  # outliers within days. Where the history had as many, more would say little
LEAST_BY_BUDGET = -0.15  # the power of the budget by which the lowest thresholds move
HIGHEST_LEVEL = 0.7 * CLIP  # as a limit, once the seasons are known. Wear would hardly pass more


@dataclass(frozen=True)
class Columns:
    """What is known of the columns beside their residuals. Each attribute is [columns]."""

    mean: Array
    spread: Array  # the standard deviation
    is_watched: Array
    is_output: Array  # it is often at zero, as power is


@dataclass(frozen=True)
class Scales:
    """The sizes of each of `OF_RESIDUALS` in held-out history.

    Attributes:
        usual: [statistics, columns]. Infinite for one that is not watched.
        usual_step: [columns] the mean logarithm of z's steps.
        calm: [columns] for `baseline_of`.
        range: [2, columns] the lowest and highest readings, standardised.
        least: [statistics] the lowest thresholds, in usual sizes.
        replays: For each statistic, what it would have raised.
    """

    usual: Array
    usual_step: Array
    calm: Array
    range: Array
    least: Array
    replays: Sequence[Replay]

    @classmethod
    def fit(cls, held_out: Residuals, columns: Columns, step: int) -> "Scales":
        """Measure rows that are `step` apart."""
        zeros = np.zeros(len(columns.mean))
        duration = len(held_out.observed) * step
        level = level_series(held_out, columns.spread)
        is_known = ~np.isnan(level)
        steps = step_series(familiar_z(held_out), zeros + np.nan)
        usual_step = np.nansum(steps, 0, float) / np.isfinite(steps).sum(0).clip(1)
        standard = (held_out.observed - columns.mean) / columns.spread
        ends = _quantiles(standard, is_known, [RANGE_TAIL, 1 - RANGE_TAIL])
        calm = _calm(level, step)
        baseline = baseline_of(level, calm, zeros + np.inf, np.array([zeros] * 3), step)
        values = {
            "change": level,
            "level": level,
            "loaded": np.where(held_out.expected > columns.mean, level, np.nan),
            "scatter": steps - usual_step,
            "range": outside(standard, ends),
            "outliers": outlier_series(change_of(level, baseline), zeros.astype(int), step)[0],
        }
        is_watched = {
            "loaded": columns.is_output & (duration >= SEASONS),
            "scatter": usual_step >= np.log(LEAST_STEP_SIZE),
        }

        usual = np.ones((len(OF_RESIDUALS), len(zeros)))
        replays = []
        for index, statistic in enumerate(OF_RESIDUALS):
            watched = columns.is_watched & is_watched.get(statistic.series, True)
            series = statistic.series_from(values[statistic.series], baseline)
            sizes = np.abs(statistic.average(series, zeros, step))
            if statistic.series == "range":
                usual[index] = sizes.max(0) + statistic.floor
                if duration < SEASONS:
                    usual[index] += UNSEEN_SEASONS * _slow_share(standard, step)
            elif duration >= MEASURED_SPANS * statistic.duration or statistic.series == "outliers":
                usual[index] = _quantiles(sizes, is_known, [USUAL])[0] + statistic.floor
            elif index and statistic.series in ("change", *OF_WEAR):
                usual[index] = usual[index - 1]  # a longer average is no larger than a shorter one
            if statistic.series == "outliers":
                watched &= sizes.max(0) < CLEAN
            if statistic.series == "loaded":
                watched &= usual[index] < STEADY
            usual[index, ~watched] = np.inf
            sizes /= usual[index]
            apart = max(DAY, statistic.duration) // step + 1
            replays.append(Replay.of(sizes.max(1), sizes.argmax(1), duration / MONTH, 0, apart))
        least = np.array([statistic.least for statistic in OF_RESIDUALS])
        return cls(usual, usual_step, calm, ends, least, replays)

    @property
    def usual_level(self) -> Array:
        """The usual size of each column's weekly mean of z."""
        series = [statistic.series for statistic in OF_RESIDUALS]
        return np.asarray(self.usual[series.index("level")])

    def usual_over(self, duration: int) -> Array:
        """Return the usual size of each column's mean z over a period of about some duration."""
        shorter = [
            index
            for index, statistic in enumerate(OF_RESIDUALS)
            if statistic.series in ("change", "level") and statistic.duration <= duration
        ]
        return np.asarray(self.usual[max(shorter, default=0)])

    def limits(self, budget: float) -> Array:
        """Return the size over which each average raises a finding, as [statistics, columns].

        `budget` is in incidents a month.
        """
        thresholds = self.least * budget**LEAST_BY_BUDGET
        for index, (statistic, replay) in enumerate(zip(OF_RESIDUALS, self.replays)):
            if statistic.share:
                replayed = min(
                    replay.threshold(statistic.share * budget), HEADROOM * replay.levels[0]
                )
                thresholds[index] = max(thresholds[index], replayed)
            else:
                thresholds[index] = self.least[index]
        limits = self.usual * thresholds[:, None]
        if self.replays[0].months * MONTH < SEASONS:
            return limits
        is_of_wear = np.array([statistic.series in OF_WEAR for statistic in OF_RESIDUALS])
        is_capped = is_of_wear[:, None] & np.isfinite(limits)
        return np.where(is_capped, np.minimum(limits, HIGHEST_LEVEL), limits)

    def aligned(self, columns: Array, count: int) -> "Scales":
        """Move each column to its place among `count` others. One whose place is -1 is dropped."""

        def moved(array: Array, absent: float) -> Array:
            placed = np.full((*array.shape[:-1], count + 1), absent, array.dtype)
            placed[..., columns] = array
            return placed[..., :-1]

        return replace(
            self,
            usual=moved(self.usual, np.inf),
            usual_step=moved(self.usual_step, 0),
            calm=moved(self.calm, 1),
            range=moved(self.range, 0),
        )

    def to_json(self) -> Json:
        arrays = {name: value for name, value in vars(self).items() if name != "replays"}
        return {
            "replays": [asdict(replay) for replay in self.replays],
            "arrays": pack_arrays(arrays),
        }

    @classmethod
    def from_json(cls, stored: Json) -> "Scales":
        replays = [Replay(**replay) for replay in stored["replays"]]
        return cls(**unpack_arrays(stored["arrays"]), replays=replays)


def outside(standard: Array, ends: Array) -> Array:
    """Return the range series of some standardised rows. `ends` is `Scales.range`."""
    low, high = ends
    return range_series(standard, low, high, np.maximum(high - low, LEAST_SPAN))


def _calm(level: Array, step: int) -> Array:
    """Measure how much each column's change may wander before that counts against it."""
    unbounded = np.full(level.shape[1], np.inf)
    state = np.zeros((3, level.shape[1]))
    wandering = np.abs(baseline_of(level, unbounded, unbounded, state, step)[1])
    wide = _quantiles(wandering, ~np.isnan(level), [WIDE_WANDERING])[0]
    return np.asarray(CALM_SHARE * (wide + LEAST_WANDERING))


def _slow_share(standard: Array, step: int) -> Array:
    """Measure how much of each column's standard deviation is left in its slow average."""
    slow = average(standard, np.zeros(standard.shape[1]), max(WANDERING, SLOW_ROWS * step), step)
    return np.asarray(slow.std(0))


def _quantiles(values: Array, is_known: Array, shares: Sequence[float]) -> Array:
    """Compute each column's quantiles where it is known, as [shares, columns]."""
    every = 1 + len(values) // 10_000
    is_known = is_known[::every]
    ordered = np.sort(np.where(is_known, values[::every], np.inf), axis=0)
    ranks = np.outer(shares, is_known.sum(0) - 1).round().astype(int).clip(0)
    return np.nan_to_num(np.take_along_axis(ordered, ranks, 0), posinf=0)
