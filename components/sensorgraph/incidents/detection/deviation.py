"""One column's changed level or scatter, and how to tell when it is over."""

from dataclasses import dataclass, field

import numpy as np

from sensorgraph.core.stretches import last_true, run_lengths
from sensorgraph.core.time import DAY
from sensorgraph.core.types import Array
from sensorgraph.incidents.detection.evidence import Evidence, Preview
from sensorgraph.incidents.incident import BrokenRelation
from sensorgraph.preparation.expectation.evidence import LEAST_ROWS, Series

RELEASE = 0.7  # of the limit, under which the evidence has faded
# of its age, up to a day. A fault that shows only under load is not over at each pause
WAIT_SHARE = 0.25


@dataclass(frozen=True)
class Suspect:
    """A sensor whose evidence was high when a deviation was raised."""

    sensor: int
    weight: float
    observed: float
    expected: float
    start: int


@dataclass(frozen=True)
class Course:
    """How a deviation would go on, by row."""

    shortfall: Array
    waited: Array
    seen: Array
    strength: Array
    is_over: Array


@dataclass(eq=False)
class Deviation:
    """Its times are in microseconds."""

    column: int
    view: int
    series: Series
    sign: int
    start: int
    raised: int
    seen: int
    ended: int | None = None  # when it was known to be over
    severity: float = 1.0  # its largest evidence, in limits
    suspects: list[Suspect] = field(default_factory=list)  # its own sensor first
    relations: tuple[BrokenRelation, ...] = ()
    matters: bool = True  # by the sensor's `direction` and `least_change`
    shortfall: float = 0.0
    waited: int = 0  # rows since it was seen

    @property
    def is_scatter(self) -> bool:
        return self.series == "scatter"

    def covers(self, times: Array) -> Array:
        """Return whether it was being followed at each time."""
        return np.asarray((times >= self.raised) & (times < (self.ended or np.inf)))

    def preview(self, evidence: Evidence, ahead: Preview, times: Array) -> Course:
        """Follow it through some rows, and change nothing.

        It was last seen where a CUSUM against half of its size had its peak. It is over once that
        is longer ago than it would take to find a change of this size.
        """
        own = evidence.of_series(self.view, self.series)
        averages = self.sign * ahead.averages[own, :, self.column]
        limits = evidence.limits[own, self.column, None]
        size = averages.max(0)
        values = self.sign * ahead.series[self.view][self.series][:, self.column]
        total = self.shortfall + np.cumsum(np.nan_to_num(size / 2 - values))
        shortfall = total - np.minimum.accumulate(total).clip(max=0)
        waited = run_lengths(shortfall > 0, self.waited)
        shown = last_true((shortfall <= 0) & ~np.isnan(values))
        if evidence.terms[own[0]][1].holds:  # only rows under load can show that it is over
            counted, last_shown = np.cumsum(~np.isnan(values)), last_true(shortfall <= 0)
            waited = counted - np.where(last_shown >= 0, counted[last_shown], -self.waited)

        alike = evidence.is_scatter == self.is_scatter
        would_find = size > evidence.limits[alike, self.column, None]
        to_find = np.where(
            would_find, evidence.durations[alike, None], evidence.durations[own[-1]]
        ).min(0)
        patience = (
            np.maximum(to_find, np.minimum(WAIT_SHARE * (times - self.start), DAY)) / evidence.step
        )
        strength = (averages / limits).max(0)
        is_over = (waited > patience.clip(LEAST_ROWS)) | (strength < RELEASE)
        if not self.matters:  # it is raised anew each day, as it may have grown
            is_over |= times - self.raised > DAY
        seen = np.where(shown >= 0, times[shown], 0).clip(self.seen)
        return Course(shortfall, waited, seen, strength, is_over & (times > self.seen))

    def commit(self, course: Course, last: int) -> None:
        self.shortfall = course.shortfall[last]
        self.waited = course.waited[last]
        self.seen = int(course.seen[last])
        self.severity = max(self.severity, float(course.strength[: last + 1].max()))
