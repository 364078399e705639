"""Gather each column's evidence of a changed level or scatter, over several durations of real time.

z is a reading's error over its scatter. It gives four series, whose moving averages are the
evidence:

    change    z, less its mean of the last weeks. The seasons hardly move it, so a small
              step stands out
    level     z itself. It sees wear, which is too slow to be a change
    loaded    z while an output, such as power, is expected to be above its mean. A loss of a
              share shows only then
    scatter   the logarithm of z's steps from row to row, less its usual value
"""

from typing import Literal, NamedTuple

import numpy as np

from sensorgraph.core.ewma import smooth
from sensorgraph.core.time import DAY, HOUR
from sensorgraph.core.types import Array
from sensorgraph.preparation.expectation.regression import Prediction

Series = Literal["change", "level", "loaded", "scatter"]
LEAST_ROWS = 4  # that any average spans, however slow the rows


class Term(NamedTuple):
    """One moving average."""

    series: Series
    duration: int
    # Its usual size is at least `floor`. A lower one finds smaller changes in a steady sensor, and
    # more trifles.
    floor: float
    # in usual sizes. A history holds few independent spans, and only one of each season
    least_threshold: float
    least_rows: int = LEAST_ROWS

    @property
    def holds(self) -> bool:
        """Whether it stands still while its series is unknown.

        Otherwise that counts as no evidence.
        """
        return self.series == "loaded"


TERMS = (
    Term("change", 2 * HOUR, 0.3, 3.5),
    Term("change", 12 * HOUR, 0.3, 2.8),
    Term("change", 36 * HOUR, 0.3, 2.4),
    Term("level", 7 * DAY, 0.3, 5.0),
    Term("loaded", 5 * DAY, 0.1, 2.6),
    Term("scatter", 12 * HOUR, 0.05, 4.6, least_rows=12),
)
BASELINE = 14 * DAY  # shorter takes out more of the seasons, and more of a fault
# between the rows that count. Closer ones have much the same error, and would only cost time
LEAST_STEP = HOUR // 12
CLIP = 4.0  # of z, so that a spike leaves no long tail
STEP_RANGE = (0.05, 5.0)  # of z, likewise
# of the scatter series. An erratic sensor has a limit beyond it, and may rest for a season
QUIETEST = -2.0
HELD_AT_ONCE = 256  # rows; the weights of more would underflow
# a widening beyond which the scatter is not known well enough to judge a change in it
UNFAMILIAR = 2.0


def counted_rows(times: Array, step: int, before: int | None = None) -> Array:
    """Choose the first row in each `step` of time. `before` is the time of the row before these."""
    slots = times // step
    return np.flatnonzero(
        np.diff(slots, prepend=slots[:1] - 1 if before is None else before // step)
    )


def levels_and_steps(
    values: Array, predicted: Prediction, previous: Array
) -> tuple[Array, Array, Array]:
    """Return the clipped z, the logarithm of its steps, and the z of familiar rows.

    Each is NaN where it is unknown.

    `previous` is the last row of the third.
    """
    errors = (values - predicted.expected) / predicted.scatter
    familiar = np.where(predicted.widening < UNFAMILIAR, errors, np.nan)
    steps = np.abs(np.diff(familiar, axis=0, prepend=previous[None]))
    return (
        (errors / predicted.widening).clip(-CLIP, CLIP),
        np.log(steps.clip(*STEP_RANGE)),
        familiar,
    )


def average(series: Array, state: Array, duration: int, step: int) -> Array:
    """Average [rows, columns] over a duration, going on from `state`.

    An unknown value counts as no evidence.
    """
    return smooth(
        np.where(np.isnan(series), 0, series), state.copy(), min(step / duration, 1 / LEAST_ROWS)
    )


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


def average_of(term: Term, series: Array, state: Array, step: int) -> Array:
    duration = max(term.duration, term.least_rows * step)
    return (held_average if term.holds else average)(series, state, duration, step)
