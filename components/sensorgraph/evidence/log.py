"""What the evidence bank has lately judged: the newest rows one by one, and older ones by day."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sensorgraph.core.time import DAY
from sensorgraph.core.types import Array
from sensorgraph.evidence.totals import Totals
from sensorgraph.evidence.view import Basis
from sensorgraph.signals.kinds.signals import Signals
from sensorgraph.signals.residuals import Residuals
from sensorgraph.signals.rows import Rows

RECENT_ROWS = 288
SHOWN_DAYS = 120
KEPT_DAYS = SHOWN_DAYS + 14  # an incident is described for the last time some days after its end

Day = dict[Basis, Totals]


class Course(NamedTuple):
    """One column's means over consecutive periods. Each attribute is [periods]."""

    times: Array  # the middle of each
    observed: Array
    expected: Array
    rows: Array


@dataclass(frozen=True)
class Log:
    """The judged rows of one stream, with times in microseconds.

    Attributes:
        times: [rows].
        observed: [rows, columns].
        raw: [rows, kept_raw] as in `Rows`.
        expected: [rows, columns] by view.
        z: Likewise.
        days: The totals of each day, with those of these rows.
        sums: By view, `Totals.sums` of all of the stream's rows.
    """

    times: Array
    observed: Array
    raw: Array
    expected: dict[Basis, Array]
    z: dict[Basis, Array]
    days: list[Day]
    sums: dict[Basis, Array]

    @classmethod
    def empty(cls, bases: Sequence[Basis], signals: Signals) -> "Log":
        nothing = np.empty((0, len(signals.columns)), np.float32)
        raw = np.empty((0, len(signals.kept_raw)))
        by_view = dict.fromkeys(bases, nothing)
        sums = dict.fromkeys(bases, np.zeros((4, len(signals.columns))))
        return cls(np.empty(0, np.int64), nothing, raw, by_view, dict(by_view), [], sums)

    def followed_by(self, rows: Rows, residuals: Mapping[Basis, Residuals]) -> "Log":
        times = rows.clock
        firsts = np.flatnonzero(np.diff(times // DAY, prepend=-1))
        by_view = [Totals.of_periods(times, own, firsts) for own in residuals.values()]
        days = [dict(zip(residuals, totals)) for totals in zip(*by_view)]
        sums = {
            basis: sum((day[basis].sums for day in days), self.sums[basis]) for basis in residuals
        }
        earlier = self.days
        if earlier and earlier[-1]["others"].last // DAY == times[0] // DAY:
            days[0] = {basis: earlier[-1][basis] + days[0][basis] for basis in residuals}
            earlier = earlier[:-1]
        return Log(
            times=np.concatenate([self.times, times]),
            observed=np.concatenate([self.observed, residuals["others"].observed]),
            expected={
                basis: np.concatenate([self.expected[basis], own.expected])
                for basis, own in residuals.items()
            },
            raw=np.concatenate([self.raw, rows.raw]),
            z={basis: np.concatenate([self.z[basis], own.z]) for basis, own in residuals.items()},
            days=[*earlier, *days],
            sums=sums,
        )

    def trimmed(self) -> "Log":
        """Return as much of it as a stream keeps."""
        kept = np.arange(len(self.times))[-RECENT_ROWS:]
        return Log(
            times=self.times[kept],
            observed=self.observed[kept],
            raw=self.raw[kept],
            expected={basis: table[kept] for basis, table in self.expected.items()},
            z={basis: table[kept] for basis, table in self.z.items()},
            days=self.days[-KEPT_DAYS:],
            sums=self.sums,
        )

    def totals_since(self, start: int, basis: Basis) -> Totals:
        """Total the whole days from that of a time on."""
        days = [day[basis] for day in self.days[-KEPT_DAYS:] if day[basis].last >= start]
        return sum(days[1:], days[0])

    def course(self, column: int, basis: Basis, until: int) -> Course:
        """Return what was known of a column at some time: its recent rows, and the days before."""
        end = int(np.searchsorted(self.times, until, "right"))
        rows = slice(max(end - RECENT_ROWS, 0), end)
        times = self.times[rows]
        first = times[0] // DAY if len(times) else -np.inf
        days = [
            day[basis]
            for day in self.days
            if until // DAY - SHOWN_DAYS < day[basis].last // DAY < first
        ]
        sums = np.array([day.sums[:3, column] for day in days]).reshape(-1, 3)
        counts = sums[:, 0]
        course = Course(
            times=np.append([(day.first + day.last) // 2 for day in days], times),
            observed=np.append(sums[:, 1] / counts.clip(1), self.observed[rows, column]),
            expected=np.append(sums[:, 2] / counts.clip(1), self.expected[basis][rows, column]),
            rows=np.append(counts, np.ones(len(times))),
        )
        is_known = (course.rows > 0) & ~np.isnan(course.observed - course.expected)
        return Course(*(array[is_known] for array in course))
