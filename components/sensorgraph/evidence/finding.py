"""Evidence against one column that has passed its threshold, and how to tell when it is over."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sensorgraph.core.stretches import last_true, run_lengths
from sensorgraph.core.time import DAY
from sensorgraph.core.types import Array
from sensorgraph.evidence.bank import EvidenceBank, Preview
from sensorgraph.evidence.explanation import Explanation
from sensorgraph.evidence.statistics import LEAST_ROWS, Series
from sensorgraph.evidence.totals import Totals
from sensorgraph.evidence.view import Basis

RELEASE = 0.7  # of the limit, under which the evidence has faded
# of its age, up to a day. A fault that shows only under load is not over at each pause
WAIT_SHARE = 0.25


@dataclass(eq=False)
class Finding:
    """Evidence that has passed its threshold. Its times are in microseconds.

    Attributes:
        column: The one that deviates.
        basis: The view in which it does.
        series: That of the statistic which raised it.
        sign: The direction.
        start: When the evidence left its usual size.
        raised: When it passed the threshold.
        seen: The last row in which it showed.
        explanation: That of the rows up to `raised`. A finding that was resumed has none.
        ended: When it was known to be over.
        strength: Its largest evidence, in thresholds.
        totals: Each column's, from `start` to `seen`.
        matters: By the sensor's `direction` and `least_change`.
        priorities: The time at which it reached each priority, by rank.
    """

    column: int
    basis: Basis
    series: Series
    sign: int
    start: int
    raised: int
    seen: int
    explanation: Explanation | None = None
    ended: int | None = None
    strength: float = 1.0
    totals: Totals | None = None
    matters: bool = True
    priorities: dict[int, int] = field(default_factory=dict)

    @property
    def is_scatter(self) -> bool:
        return self.series == "scatter"

    @property
    def is_of_level(self) -> bool:
        """Whether its mean residual says what is wrong."""
        return self.series not in ("scatter", "outliers")

    def covers(self, times: Array | int) -> Array:
        """Return whether it was being followed at each time."""
        return np.asarray((times >= self.raised) & (times < (self.ended or np.inf)))


class Course(NamedTuple):
    """How a deviation would go on, by row."""

    shortfall: Array
    waited: Array
    seen: Array
    size_when_seen: Array
    strength: Array
    is_over: Array


@dataclass(eq=False)
class Deviation(Finding):
    """A finding of the evidence bank. Its sensor is hidden until it is over.

    Attributes:
        sums_before: The stream's `Log.sums` in its view, before its `totals`.
        first_size: The size of its mean residual when it was raised.
        returns: How often it has shown again after a pause of hours.
        recorded_until: If it was resumed, the time up to which its incident has counted it.
        recorded_sum: The sum of its residuals up to then.
    """

    sums_before: Array = field(kw_only=True)
    first_size: float = np.inf
    returns: int = 0
    recorded_until: int | None = None
    recorded_sum: float = 0.0
    _running: Totals | None = None  # from `start` to the newest row
    _shortfall: float = 0.0
    _size_when_seen: float = 0.0
    _waited: int = 0  # rows since it was seen

    def preview(self, bank: EvidenceBank, ahead: Preview, times: Array) -> Course:
        """Follow it through some rows, and change nothing.

        It was last seen where a CUSUM against half of its size had its peak. It is over once that
        is longer ago than it would take to find a change of this size.
        """
        tracks = bank.tracks_of(self.basis, self.series)
        averages = self.sign * ahead.averages[tracks, :, self.column]
        size = averages.max(0)
        strength = (averages / bank.limits[tracks, self.column, None]).max(0)
        values = self.sign * ahead.series[tracks[0]][:, self.column]
        if self.series == "range":
            size = np.minimum(size, bank.limits[tracks[0], self.column])
        total = self._shortfall + np.cumsum(np.nan_to_num(size / 2 - values))
        shortfall = total - np.minimum.accumulate(total).clip(max=0)
        waited = run_lengths(shortfall > 0, self._waited)
        if bank.tracks[tracks[0]].statistic.holds:  # only rows under load can show that it is over
            counted = np.cumsum(~np.isnan(values))
            last_shown = last_true(shortfall <= 0)
            waited = counted - np.where(last_shown >= 0, counted[last_shown], -self._waited)

        shown = last_true((shortfall <= 0) & ~np.isnan(values))
        size_when_seen = np.where(shown >= 0, size[shown], self._size_when_seen)
        patience = self._patience(bank, tracks, size_when_seen, times)
        is_over = (waited > patience) | (strength < RELEASE)
        if not self.matters:  # it is raised anew each day, as it may have grown
            is_over |= times - self.raised > DAY
        seen = np.where(shown >= 0, times[shown], 0).clip(self.seen)
        return Course(
            shortfall, waited, seen, size_when_seen, strength, is_over & (times > self.seen)
        )

    def commit(self, course: Course, ahead: Preview, times: Array, pause: int) -> None:
        """Take in the first rows of a preview, which have these times.

        If it has not shown for longer than a `pause`, it counts as having returned.
        """
        count = len(times)
        self._shortfall = course.shortfall[count - 1]
        self._waited = course.waited[count - 1]
        self._size_when_seen = course.size_when_seen[count - 1]
        if self.series == "outliers":
            pause = 0
        self.returns += int((np.diff(course.seen[:count], prepend=self.seen) > pause).sum())
        self.seen = int(course.seen[count - 1])
        self.strength = max(self.strength, float(course.strength[:count].max()))

        residuals = ahead.residuals[self.basis].take(slice(count))
        earlier = self._running or self.totals
        if shown := int(np.searchsorted(times, self.seen, "right")):
            self.totals = Totals.of(times[:shown], residuals.take(slice(shown))).after(earlier)
        self._running = Totals.of(times, residuals).after(earlier)
        if self.recorded_until is not None:
            recorded = residuals.take((times <= self.recorded_until, self.column))
            self.recorded_sum += float(np.nansum(recorded.observed - recorded.expected))

    def _patience(self, bank: EvidenceBank, tracks: list[int], size: Array, times: Array) -> Array:
        """Return for how many rows it may fail to show."""
        is_of_z = self.series not in ("scatter", "range", "outliers")
        alike = bank.is_change if is_of_z else tracks
        would_find = size > bank.limits[alike, self.column, None]
        longest = bank.durations[tracks[-1]]
        to_find = np.where(would_find, bank.durations[alike, None], longest).min(0)
        by_age = np.minimum(WAIT_SHARE * (times - self.start), DAY)
        return np.asarray((np.maximum(to_find, by_age) / bank.step).clip(LEAST_ROWS))
