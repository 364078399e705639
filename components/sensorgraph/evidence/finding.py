"""One column's changed level or scatter, and how to tell when it is over."""

from dataclasses import dataclass, field, replace

import numpy as np

from sensorgraph.core.stretches import last_true, run_lengths
from sensorgraph.core.time import DAY
from sensorgraph.core.types import Array
from sensorgraph.evidence.bank import EvidenceBank, Preview
from sensorgraph.evidence.statistics import LEAST_ROWS, Series
from sensorgraph.evidence.totals import Totals
from sensorgraph.evidence.view import Basis

RELEASE = 0.7  # of the limit, under which the evidence has faded
# of its age, up to a day. A fault that shows only under load is not over at each pause
WAIT_SHARE = 0.25


@dataclass(frozen=True)
class Suspect:
    """A sensor whose evidence was high when a finding was raised."""

    sensor: int
    weight: float
    start: int


@dataclass(frozen=True)
class Course:
    """How a finding would go on, by row."""

    shortfall: Array
    waited: Array
    seen: Array
    size_when_seen: Array
    strength: Array
    is_over: Array


@dataclass(eq=False)
class Finding:
    """Evidence that has passed its limit. Its times are in microseconds.

    Attributes:
        column: The one that deviates.
        basis: The view in which it does.
        series: That of the statistic which raised it.
        sign: The direction.
        start: When the evidence left its usual size.
        raised: When it passed the limit.
        seen: The last row in which it showed.
        ended: When it was known to be over.
        strength: Its largest evidence, in limits.
        suspects: Its own sensor first. A finding that was resumed has none.
        at_first: Each column's totals when it was raised, with its own sensor hidden.
        before: The stream's running totals in its view, before `start`.
        until_seen: Those in each view, up to `seen`.
        scatter: For one of the scatter, the standard deviations now and usually, [2, columns].
        matters: By the sensor's `direction` and `least_change`.
    """

    column: int
    basis: Basis
    series: Series
    sign: int
    start: int
    raised: int
    seen: int
    ended: int | None = None
    strength: float = 1.0
    suspects: list[Suspect] = field(default_factory=list)
    at_first: Totals | None = None
    before: Totals | None = None
    until_seen: dict[Basis, Totals] = field(default_factory=dict)
    scatter: Array | None = None
    matters: bool = True
    _shortfall: float = 0.0
    _size_when_seen: float = 0.0
    _waited: int = 0  # rows since it was seen

    @property
    def is_scatter(self) -> bool:
        return self.series == "scatter"

    def covers(self, times: Array) -> Array:
        """Return whether it was being followed at each time."""
        return np.asarray((times >= self.raised) & (times < (self.ended or np.inf)))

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

    def commit(
        self, course: Course, ahead: Preview, times: Array, running: dict[Basis, Totals]
    ) -> None:
        """Take in the first rows of a preview, which have these times and follow `running`."""
        last = len(times) - 1
        self._shortfall = course.shortfall[last]
        self._waited = course.waited[last]
        self._size_when_seen = course.size_when_seen[last]
        self.seen = int(course.seen[last])
        self.strength = max(self.strength, float(course.strength[: last + 1].max()))

        if self.before is None:  # it was resumed
            self.before = replace(running[self.basis], first=int(times[0]))
        if shown := int(np.searchsorted(times, self.seen, "right")):
            self.until_seen = {
                basis: running[basis] + Totals.of(times[:shown], residuals.take(slice(shown)))
                for basis, residuals in ahead.residuals.items()
            }

    def _patience(self, bank: EvidenceBank, tracks: list[int], size: Array, times: Array) -> Array:
        """Return for how many rows it may fail to show."""
        is_of_z = self.series not in ("scatter", "range")
        alike = bank.is_change if is_of_z else tracks
        would_find = size > bank.limits[alike, self.column, None]
        longest = bank.durations[tracks[-1]]
        to_find = np.where(would_find, bank.durations[alike, None], longest).min(0)
        by_age = np.minimum(WAIT_SHARE * (times - self.start), DAY)
        return np.asarray((np.maximum(to_find, by_age) / bank.step).clip(LEAST_ROWS))
