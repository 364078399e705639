"""The moving averages that the evidence bank keeps, and the series that they average.

With z a residual in standard deviations, the series are:

    change    z, less its mean of the last weeks, over how much it has wandered in them. The
              seasons hardly move it, so a small step stands out
    level     z itself. It shows wear, which is too slow to be a change
    loaded    z while an output, such as power, is expected to be above its mean. A proportional
              loss shows only then. A gain is no evidence
    scatter   the logarithm of z's steps from row to row, less its usual value
    range     how far a reading lies outside the history's range. Nothing widens it
    outliers  the rows in which z leaps out of its usual range. It shows a loose contact, or a fault
              in one step of each cycle
    errors    the detector's errors, summed over the sensors. `bursts.py` computes it

Four more raise a finding without an average: a sustained `alarm`, a reading beyond a `limit` that
the user has set, a `trend` towards one, and a `state` that the history never had.
"""

from typing import Literal, NamedTuple

import numpy as np

from sensorgraph.core.ewma import smooth
from sensorgraph.core.stretches import run_lengths
from sensorgraph.core.time import DAY, HOUR
from sensorgraph.core.types import Array
from sensorgraph.signals.residuals import UNFAMILIAR, Residuals

Series = Literal[
    "change",
    "level",
    "loaded",
    "scatter",
    "range",
    "outliers",
    "errors",
    "alarm",
    "limit",
    "trend",
    "state",
]

LEAST_ROWS = 4  # that any average of residuals spans, however slow the rows
BASELINE = 10 * DAY  # shorter takes out more of the seasons, and more of a fault
# between the rows that count. Closer ones have much the same residual, and would only cost time
LEAST_STEP = HOUR // 12
CLIP = 4.0  # of z, so that a spike leaves no long tail
# A short average needs more room, and a long one must not take a few odd hours for a step.
WIDE_CLIP, NARROW_CLIP = 6.0, 3.0
# of a column's standard deviation. Tight relations move by this much from one season to the next
LEAST_STD = 0.02
# What a hidden source would have explained changes slowly, so unlike noise it does not average out.
HIDDEN_WEIGHT = 5.0
WANDERING = 2 * DAY  # over which the change is averaged to see how much it wanders
MOST_RESTLESS = 3.0  # the largest factor by which recent wandering shrinks a change
STEP_RANGE = (0.05, 5.0)  # of z
QUIETEST = -2.0  # of the scatter series. An erratic sensor may rest for a season
OUTLIER = 4.0  # of z
OUTLIERS_APART = 6  # rows. Closer ones count as one
HELD_AT_ONCE = 256  # rows; the weights of more would underflow


class Statistic(NamedTuple):
    """One moving average.

    Attributes:
        series: What it averages.
        duration: In microseconds.
        least_rows: It spans at least these, however slow they are.
        share: Of the budget of false incidents.
        floor: Added to its usual size, so that a steady sensor's trifles raise nothing.
        least: Its lowest threshold in usual sizes, at one incident a month. It mostly applies to
            a short or very steady history, which cannot show that a lower one is safe.
        clip: Of z, or of whatever else its series rests on.
    """

    series: Series
    duration: int
    least_rows: int
    share: float
    floor: float = 0
    least: float = 1
    clip: float = CLIP

    @property
    def holds(self) -> bool:
        """Whether it stands still while its series is unknown. Otherwise it decays."""
        return self.series == "loaded"

    def series_from(self, values: Array, baseline: Array) -> Array:
        """Clip [rows, columns]. A change is then taken from the result of `baseline_of`."""
        clipped = values.clip(-self.clip, self.clip)
        return change_of(clipped, baseline) if self.series == "change" else clipped

    def average(self, series: Array, state: Array, step: int) -> Array:
        """Average [rows, columns] that are `step` apart, going on from `state`."""
        duration = max(self.duration, self.least_rows * step)
        return (held_average if self.holds else average)(series, state, duration, step)


OF_ERRORS = (
    Statistic("errors", 0, least_rows=2, share=0.05),
    Statistic("errors", 0, least_rows=10, share=0.05),
)
OF_OUTLIERS = Statistic("outliers", 2 * DAY, 192, share=0.02, floor=0.6, least=4.0, clip=np.inf)
OF_RESIDUALS = (
    Statistic("change", 2 * HOUR, LEAST_ROWS, share=0.05, floor=0.3, least=3.5, clip=WIDE_CLIP),
    Statistic("change", 12 * HOUR, LEAST_ROWS, share=0.05, floor=0.3, least=2.8),
    Statistic("change", 60 * HOUR, LEAST_ROWS, share=0.3, floor=0.15, least=2.0, clip=NARROW_CLIP),
    # Wear and a new season look alike, and a history holds each season once at most.
    Statistic("level", 7 * DAY, LEAST_ROWS, share=0.1, floor=0.3, least=5.0),
    Statistic("loaded", 5 * DAY, LEAST_ROWS, share=0.1, floor=0.1, least=2.6),
    Statistic("scatter", 12 * HOUR, 12, share=0.05, floor=0.05, least=4.6),
    Statistic("range", 2 * HOUR, LEAST_ROWS, share=0, floor=0.15),
    OF_OUTLIERS,
)
OF_WEAR = ("level", "loaded")


def evidence_step(step: int) -> int:
    """Return the microseconds between the rows that count, among rows that are `step` apart."""
    return max(step, LEAST_STEP)


def counted_rows(times: Array, step: int, before: int | None = None) -> Array:
    """Choose the first row in each `step` of time. `before` is the time of the row before these."""
    slots = times // step
    previous = slots[:1] - 1 if before is None else before // step
    return np.flatnonzero(np.diff(slots, prepend=previous))


def level_series(residuals: Residuals, spread: Array) -> Array:
    """Return the clipped z. `spread` is each column's standard deviation in the history."""
    variance = (residuals.std * residuals.widening) ** 2 + (LEAST_STD * spread) ** 2
    std = np.sqrt(variance + (HIDDEN_WEIGHT * residuals.hidden_std) ** 2)
    return np.asarray(((residuals.observed - residuals.expected) / std).clip(-WIDE_CLIP, WIDE_CLIP))


def baseline_of(level: Array, calm: Array, band: Array, state: Array, step: int) -> Array:
    """Compute the mean of z in the last weeks, and how much z has wandered from it.

    In a season that the history lacked, residuals wander more, and so a change must be larger.

    Args:
        level: [rows, columns] the clipped z.
        calm: [columns] the root mean square of the wandering that the history allows.
        band: [columns] the most that the baseline may follow. It is finite for a column with a
            finding, whose wandering is then not measured.
        state: [3, columns] the last of the averages that this returns.
        step: The microseconds from row to row.

    Returns:
        As [3, rows, columns] the mean, the wandering, and its mean square in units of `calm`.
    """
    narrow = level.clip(-NARROW_CLIP, NARROW_CLIP)
    baseline = average(narrow.clip(-band, band), state[0], BASELINE, step)
    wandering = average(narrow - baseline, state[1], WANDERING, step)
    squares = np.minimum((wandering / calm) ** 2, MOST_RESTLESS**2)
    restless = average(np.where(np.isinf(band), squares, state[2]), state[2], BASELINE, step)
    return np.array([baseline, wandering, restless])


def change_of(level: Array, baseline: Array) -> Array:
    """Take the result of `baseline_of` off some z, and allow for how much it has wandered."""
    mean, _, restless = baseline
    return np.asarray((level - mean) / np.sqrt(restless.clip(1)))


def bounded_z(residuals: Residuals, spread: Array) -> Array:
    """Return z with little widening, since a faulty source would raise that."""
    std = np.hypot(residuals.std * residuals.widening.clip(max=UNFAMILIAR), LEAST_STD * spread)
    return np.asarray((residuals.observed - residuals.expected) / std)


def familiar_z(residuals: Residuals) -> Array:
    """Return z where the standard deviation is known well, and NaN elsewhere."""
    z = (residuals.observed - residuals.expected) / residuals.std
    return np.where(residuals.widening < UNFAMILIAR, z, np.nan)


def step_series(z: Array, previous: Array) -> Array:
    """Return the logarithm of z's steps. `previous` is the row before."""
    steps = np.abs(np.diff(z, axis=0, prepend=previous[None]))
    return np.asarray(np.log(steps.clip(*STEP_RANGE)))


def outlier_series(level: Array, quiet_rows: Array, step: int) -> tuple[Array, Array]:
    """Mark each outlier that follows some quiet rows, so that their average is a fading count.

    `quiet_rows` is [columns], for how many rows there has been none. It is returned for each row.
    """
    is_outlier = np.abs(level) > OUTLIER
    quiet = run_lengths(~is_outlier, quiet_rows)
    is_first = is_outlier & (np.vstack([quiet_rows, quiet[:-1]]) >= OUTLIERS_APART)
    weight = max(OF_OUTLIERS.duration / step, OF_OUTLIERS.least_rows)
    return np.where(is_first, np.copysign(weight, level), 0), quiet


def range_series(values: Array, low: Array, high: Array, span: Array) -> Array:
    """Return how many spans each value lies above `high`, or below `low`, up to two."""
    return np.asarray(((values - values.clip(low, high)) / span).clip(-2, 2))


def average(series: Array, state: Array, duration: int, step: int) -> Array:
    """Average [rows, columns] over a duration, going on from `state`.

    An unknown value counts as no evidence.
    """
    rate = min(step / duration, 1 / LEAST_ROWS)
    return smooth(np.where(np.isnan(series), 0, series), state.copy(), rate)


def held_average(series: Array, state: Array, duration: int, step: int) -> Array:
    """Average over a duration of known values. The average stands still while they are unknown."""
    rates = np.where(np.isnan(series), 0, min(step / duration, 1 / LEAST_ROWS))
    averages = np.nan_to_num(series) * rates
    for first in range(0, len(series), HELD_AT_ONCE):
        rows = slice(first, first + HELD_AT_ONCE)
        kept = np.cumprod(1 - rates[rows], 0)
        averages[rows] = kept * (state + np.cumsum(averages[rows] / kept, 0))
        state = averages[rows][-1]
    return np.asarray(averages)
