"""Find each column whose level or scatter has changed.

However the rows are chunked, it finds the same.

When evidence passes its limit, the column with the strongest is followed. Until that deviation is
over, the column's expected value stands in for it as a source, so that it neither drags its
neighbours in nor hides their faults.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from sensorgraph.core.time import DAY
from sensorgraph.core.types import Array
from sensorgraph.incidents.detection.deviation import Deviation, Suspect
from sensorgraph.incidents.detection.evidence import MAIN_SOURCES, CountedRows, Evidence
from sensorgraph.incidents.incident import BrokenRelation
from sensorgraph.preparation.expectation.evidence import CLIP, average
from sensorgraph.preparation.preparation import Preparation

AHEAD = 256  # rows that are previewed at once; those after a change are previewed again
RECENT = 288  # rows that are kept, to describe a new deviation
KEPT_DAYS = 120
SUSPECT = 0.5  # of its limit, from which a related column's evidence is put down to the same cause
# of |a - b| for independent standard normals, clipped to STEP_RANGE
STEP_MEDIAN, STEP_LOG_MEAN = 0.954, -0.261


@dataclass
class Day:
    end: int  # the time of its last row
    rows: Array  # [views, columns] that were known
    sums: Array  # [observed and expected, views, columns]

    def means(self, view: int) -> Array:
        return np.asarray(self.sums[:, view] / np.where(self.rows[view], self.rows[view], np.nan))


@dataclass(frozen=True)
class Background:
    """How each column was doing at some times."""

    times: Array
    level: Array  # [times, columns] the mean of z in the last hours
    spread: Array  # [times, columns] its mean distance from that
    is_suspect: Array  # [times, columns]

    def at(self, times: Array) -> "Background":
        """Return how it was just before each of these times."""
        rows = (np.searchsorted(self.times, times) - 1).clip(0)
        return Background(times, self.level[rows], self.spread[rows], self.is_suspect[rows])


class DeviationDetector:
    STATE = (
        "evidence",
        "active",
        "days",
        "recent",
        "recent_sources",
        "recent_times",
        "_backgrounds",
    )

    def __init__(self, preparation: Preparation, budget: float) -> None:
        self.preparation, self.signals = preparation, preparation.signals
        self.evidence = Evidence(preparation, budget)
        self.active: list[Deviation] = []
        self.days: deque[Day] = deque(maxlen=KEPT_DAYS)
        self.recent = np.empty((0, len(self.signals.columns)))  # NaN where unknown
        self.recent_sources = np.empty((0, len(self.evidence.habit_sources)), np.float32)
        self.recent_times = np.empty(0, np.int64)
        row = np.zeros((1, len(self.signals.columns)))
        self._backgrounds = [Background(np.array([np.iinfo(np.int64).min]), row, row, row > 0)]

    def resume(
        self, column: int, is_scatter: bool, sign: int, start: int, seen: int
    ) -> list[Deviation]:
        """Go on following a deviation that was raised earlier, in every series that could hold it.

        Each begins with its longest average at the limit. One that this model raised before it ends
        here.
        """
        evidence, resumed = self.evidence, []
        for earlier in [
            one for one in self.active if (one.column, one.is_scatter) == (column, is_scatter)
        ]:
            if earlier.suspects:
                earlier.ended = start
                self.active.remove(earlier)
        for index, (view, term) in enumerate(evidence.terms):
            is_longest = index == evidence.of_series(view, term.series)[-1]
            limit = evidence.limits[index, column]
            if is_longest and evidence.is_scatter[index] == is_scatter and np.isfinite(limit):
                evidence.averages[index, column] = sign * limit
                resumed.append(Deviation(column, view, term.series, sign, start, start, seen))
        self.active += resumed
        return resumed

    def push(self, rows: CountedRows) -> list[Deviation]:
        """Update the active deviations, and return those that these rows raise."""
        raised: list[Deviation] = []
        while len(rows):
            taken = self._advance(rows.take(slice(AHEAD)))
            while new := self._raise(int(rows.times[taken - 1])):
                self.active.append(new)
                raised.append(new)
            rows = rows.take(slice(taken, None))
        return raised

    def take_background(self) -> Background:
        """Return how each column was doing since this was last called."""
        parts, last = self._backgrounds, self._backgrounds[-1]
        self._backgrounds = [Background(*(array[-1:].copy() for array in vars(last).values()))]
        return Background(*map(np.concatenate, zip(*(vars(part).values() for part in parts))))

    def _advance(self, rows: CountedRows) -> int:
        """Take in the rows up to the first at which a deviation begins or ends, and return how many
        that is.
        """
        evidence, followed = self.evidence, self._followed()
        ahead = evidence.preview(rows, followed)
        courses = [deviation.preview(evidence, ahead, rows.times) for deviation in self.active]
        crossing = (np.abs(ahead.averages) > self._open_limits()[:, None]).any((0, 2))
        changes = np.any([crossing, *(course.is_over for course in courses)], axis=0)
        last = int(changes.argmax()) if changes.any() else len(rows) - 1

        evidence.commit(ahead, rows.times[: last + 1], followed)
        self._remember(rows.take(slice(last + 1)), ahead.expected[:, : last + 1])
        errors, before = ahead.familiar[0, : last + 1], self._backgrounds[-1]
        level = average(errors, before.level[-1], DAY // 2, evidence.step)
        spread = average(np.abs(errors - level), before.spread[-1], DAY // 2, evidence.step)
        is_suspect = (
            np.abs(ahead.averages[:, : last + 1]) > SUSPECT * evidence.limits[:, None]
        ).any(0)
        self._backgrounds.append(
            Background(rows.times[: last + 1], level, spread, np.asarray(is_suspect))
        )
        for deviation, course in zip(list(self.active), courses):
            deviation.commit(course, last)
            if course.is_over[last]:
                self._release(deviation, int(rows.times[last]))
        return last + 1

    def _followed(self) -> Array:
        """Return a mask of the columns of the sensors that deviate."""
        owners = self.signals.owners
        return (
            np.isin(owners, owners[[one.column for one in self.active]])
            if self.active
            else owners < 0
        )

    def _cells_of(self, deviation: Deviation) -> tuple[Array, ...]:
        """Return the index of the averages that a deviation accounts for."""
        owners = self.signals.owners
        return np.ix_(
            self.evidence.is_scatter == deviation.is_scatter, owners == owners[deviation.column]
        )

    def _open_limits(self) -> Array:
        limits = self.evidence.limits.copy()
        for deviation in self.active:
            limits[self._cells_of(deviation)] = np.inf
        return limits

    def _release(self, deviation: Deviation, time: int) -> None:
        deviation.ended = time
        self.active.remove(deviation)
        is_last = all(
            (one.column, one.is_scatter) != (deviation.column, deviation.is_scatter)
            for one in self.active
        )
        if is_last and (deviation.matters or time - deviation.raised <= DAY):
            # or the longer ones would raise it again
            self.evidence.averages[self._cells_of(deviation)] = 0

    def _raise(self, time: int) -> Deviation | None:
        """Raise a deviation for the strongest evidence that is over its limit, if any is."""
        evidence, owners = self.evidence, self.signals.owners
        strengths = np.abs(evidence.averages) / self._open_limits()
        index, first = map(int, np.unravel_index(strengths.argmax(), strengths.shape))
        if not strengths[index, first] > 1:
            return None
        (view, term), starts = evidence.terms[index], evidence.usual_until[index].tolist()
        observed, expected, errors = self._recently(view, evidence.is_scatter[index], starts[first])
        # Clipping makes all large errors look alike. Their size comes back here.
        weights = (strengths[index] * np.fmax(errors / CLIP, 1)) ** 2
        columns = [
            first,
            *np.flatnonzero((strengths[index] > SUSPECT) & evidence.dependants(first)).tolist(),
        ]
        columns.sort(key=lambda column: -weights[column])
        if (leader := self._faulty_leader(index, columns[0], starts[first])) is not None:
            weights[leader] = 2 * weights[columns[0]]
            columns.insert(0, leader)
        suspects: dict[int, Suspect] = {}
        for column, sensor in zip(columns, owners[columns].tolist()):
            suspect = Suspect(
                sensor, weights[column], observed[sensor], expected[sensor], starts[column]
            )
            suspects.setdefault(sensor, suspect)

        column, lead = columns[0], suspects[owners[columns[0]]]
        deviation = Deviation(
            column,
            view,
            term.series,
            int(np.sign(evidence.averages[index, column])),
            lead.start,
            time,
            time,
        )
        deviation.severity = float(strengths[index, first])
        deviation.suspects = list(suspects.values())
        deviation.relations = self._relations(view, column, errors[column])
        settings = self.preparation.settings_of(self.signals.columns[column])
        deviation.matters = settings.cares_about(
            lead.observed - lead.expected, directed=not deviation.is_scatter
        )
        explained = evidence.dependants(column) & (strengths > SUSPECT).any(0) & ~self._followed()
        evidence.averages[:, explained] = 0
        return deviation

    def _faulty_leader(self, index: int, follower: int, since: int) -> int | None:
        """Find a column whose past the follower follows, and which is off without it too.

        That one is the cause.
        """
        evidence, (view, term) = self.evidence, self.evidence.terms[index]
        leaders = [
            one
            for one in evidence.views[view].leaders[follower].tolist()
            if one >= 0 and not self._followed()[one]
        ]
        if not leaders or term.series == "scatter":
            return None
        errors = self._recently(view, False, since, without=follower)[2]
        return next(
            (
                leader
                for leader in leaders
                if errors[leader] > SUSPECT * evidence.limits[index, leader]
            ),
            None,
        )

    def _relations(self, view: int, column: int, error: float) -> tuple[BrokenRelation, ...]:
        names = self.signals.columns
        sources = self.evidence.views[view].sources[column, :MAIN_SOURCES]
        related = dict.fromkeys(
            names[source] for source in sources if source >= 0 and np.isfinite(error)
        )
        return tuple(
            BrokenRelation(source, names[column], round(float(error), 1)) for source in related
        )

    def _recently(
        self, number: int, is_scatter: bool, since: int, without: int = -1
    ) -> tuple[Array, Array, Array]:
        """Return what each sensor has read and should have read since a time, and each column's
        error in scatters.
        """
        view = self.evidence.views[number]
        first = int(np.searchsorted(self.recent_times, since, "right"))
        values = self.recent[max(min(first, len(self.recent) - 1) - is_scatter, 0) :]
        excluded = self._followed() | (np.arange(values.shape[1]) == without)
        predicted = view.predict(
            values, self.recent_sources[-len(values) :], np.broadcast_to(excluded, values.shape)
        )
        errors = np.ma.masked_invalid(values - predicted.expected)
        expected, scatter = (
            np.ma.array(part, mask=errors.mask) for part in (predicted.expected, predicted.scatter)
        )
        if is_scatter:
            usual = (scatter.mean(0) * np.exp(view.usual_step - STEP_LOG_MEAN)).filled(np.nan)
            now = np.ma.median(np.abs(np.ma.diff(errors, axis=0)), 0).filled(np.nan) / STEP_MEDIAN
            return now, usual, now / usual
        means = np.ma.array([(expected + errors).mean(0), expected.mean(0)]).filled(np.nan)
        observed, implied = self.signals.decode(means - self.signals.origins)
        return (
            observed,
            implied,
            np.abs(np.ma.median(errors / scatter / predicted.widening, 0).filled(np.nan)),
        )

    def _remember(self, rows: CountedRows, expected: Array) -> None:
        values = np.where(rows.unknown, np.nan, rows.values)
        self.recent = np.vstack([self.recent, values])[-RECENT:]
        self.recent_sources = np.vstack([self.recent_sources, rows.sources])[-RECENT:]
        self.recent_times = np.append(self.recent_times, rows.times)[-RECENT:]

        known = ~np.isnan(values + expected)
        firsts = np.flatnonzero(np.diff(rows.times // DAY, prepend=-1))
        counts = np.add.reduceat(known, firsts, 1, int)
        sums = np.add.reduceat(
            [np.where(known, part, 0) for part in (values, expected)], firsts, 2, float
        )
        for number, end in enumerate(rows.times[[*(firsts[1:] - 1), -1]].tolist()):
            day = Day(end, counts[:, number], sums[:, :, number])
            if self.days and self.days[-1].end // DAY == end // DAY:
                earlier = self.days.pop()
                day = Day(end, earlier.rows + day.rows, earlier.sums + day.sums)
            self.days.append(day)
