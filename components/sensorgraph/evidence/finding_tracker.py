"""Raise and follow the findings of one stream. However the rows are chunked, they are the same.

When evidence passes its limit, the column with the strongest is followed. Until that finding is
over, its sensor is hidden, so that it neither drags its neighbours in nor hides their faults.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from sensorgraph.core.time import DAY
from sensorgraph.core.types import Array
from sensorgraph.evidence.bank import EvidenceBank, Preview
from sensorgraph.evidence.finding import Finding, Suspect
from sensorgraph.evidence.statistics import CLIP, average, level_series
from sensorgraph.evidence.totals import Totals
from sensorgraph.evidence.view import Basis
from sensorgraph.signals.preparation import Preparation
from sensorgraph.signals.residuals import Residuals
from sensorgraph.signals.rows import Rows

# Rows that are previewed at once. Those after a change are previewed again, so it starts with few.
FEWEST_AHEAD, MOST_CELLS_AHEAD = 128, 20_000
RECENT = 288  # rows that are kept, to describe a new finding
KEPT_DAYS = 120
CANDIDATES = 3  # for the cause of a finding
SUSPECT = 0.5  # of its limit, from which a related column's evidence is put down to the same cause
# of |a - b| for independent standard normals, clipped to STEP_RANGE
STEP_MEDIAN, STEP_LOG_MEAN = 0.954, -0.261

Day = dict[Basis, Totals]


@dataclass(frozen=True)
class RecentLevels:
    """How each column was doing at some times."""

    times: Array
    level: Array  # [times, columns] the mean of z in the last hours
    spread: Array  # [times, columns] its mean distance from that
    is_suspect: Array  # [times, columns]

    def at(self, times: Array) -> "RecentLevels":
        """Return how it was just before each of these times."""
        rows = (np.searchsorted(self.times, times) - 1).clip(0)
        return RecentLevels(times, self.level[rows], self.spread[rows], self.is_suspect[rows])


class FindingTracker:
    STATE = ("bank", "active", "days", "running", "recent", "_levels")

    def __init__(self, preparation: Preparation, bank: EvidenceBank) -> None:
        self.preparation = preparation
        self.signals = preparation.signals
        self.bank = bank
        self.active: list[Finding] = []
        self.days: deque[Day] = deque(maxlen=KEPT_DAYS)
        nothing = Totals(0, 0, np.zeros((4, len(self.signals.columns))))
        self.running: dict[Basis, Totals] = dict.fromkeys(bank.views, nothing)  # of all its rows
        self.recent: Rows | None = None
        row = np.zeros((1, len(self.signals.columns)))
        self._levels = [RecentLevels(np.array([np.iinfo(np.int64).min]), row, row, row > 0)]

    def resume(
        self, column: int, is_scatter: bool, sign: int, start: int, seen: int
    ) -> list[Finding]:
        """Go on following a finding that was raised earlier, in every series that could hold it.

        Each begins with its longest average at the limit. One that this model raised before it ends
        here.
        """
        bank = self.bank
        for earlier in self._active_like(column, is_scatter):
            if earlier.suspects:
                earlier.ended = start
                self.active.remove(earlier)
        resumed = []
        for index, (basis, statistic) in enumerate(bank.tracks):
            is_longest = index == bank.tracks_of(basis, statistic.series)[-1]
            limit = bank.limits[index, column]
            if is_longest and bank.is_scatter[index] == is_scatter and np.isfinite(limit):
                bank.averages[index, column] = sign * limit
                resumed.append(Finding(column, basis, statistic.series, sign, start, start, seen))
        self.active += resumed
        return resumed

    def push(self, rows: Rows, ignored: Array, blame: Array) -> list[Finding]:
        """Update the active findings, and return those that these rows raise.

        Args:
            rows: Those that count, with times in microseconds.
            ignored: [rows, columns] readings that a burst drags along.
            blame: [rows, columns] the detector's, under alarm. It decides between twins.
        """
        raised: list[Finding] = []
        done = 0
        size = 2 * FEWEST_AHEAD
        most = max(MOST_CELLS_AHEAD // rows.values.shape[1], size)
        while done < len(rows):
            ahead = slice(done, done + size)
            taken = self._advance(rows.take(ahead), ignored[ahead])
            done += taken
            size = min(2 * size, most) if taken == size else FEWEST_AHEAD
            while new := self._raise(int(rows.clock[done - 1]), blame[done - 1]):
                self.active.append(new)
                raised.append(new)
        return raised

    def take_levels(self) -> RecentLevels:
        """Return how each column was doing since this was last called."""
        parts = self._levels
        self._levels = [RecentLevels(*(array[-1:].copy() for array in vars(parts[-1]).values()))]
        return RecentLevels(*map(np.concatenate, zip(*(vars(part).values() for part in parts))))

    def _advance(self, rows: Rows, ignored: Array) -> int:
        """Take in the rows up to the first at which a finding begins or ends, and count them."""
        followed = self._followed()
        ahead = self.bank.preview(rows, ignored, followed)
        courses = [finding.preview(self.bank, ahead, rows.clock) for finding in self.active]
        sizes = self.bank.sizes(ahead.averages)
        crossing = (sizes > self._open_limits()[:, None]).any((0, 2))
        changes = np.any([crossing, *(course.is_over for course in courses)], axis=0)
        count = int(changes.argmax()) + 1 if changes.any() else len(rows)
        times = rows.clock[:count]

        self.bank.commit(ahead, times, followed)
        running = self.running
        self._remember(rows.take(slice(count)), ahead)
        z = ahead.familiar["others"][:count]
        before = self._levels[-1]
        level = average(z, before.level[-1], DAY // 2, self.bank.step)
        spread = average(np.abs(z - level), before.spread[-1], DAY // 2, self.bank.step)
        is_suspect = (sizes[:, :count] > SUSPECT * self.bank.limits[:, None]).any(0)
        self._levels.append(RecentLevels(times, level, spread, np.asarray(is_suspect)))
        for finding, course in zip(list(self.active), courses):
            finding.commit(course, ahead, times, running)
            if course.is_over[count - 1]:
                self._release(finding, int(times[-1]))
        return count

    def _active_like(self, column: int, is_scatter: bool) -> list[Finding]:
        return [
            finding
            for finding in self.active
            if (finding.column, finding.is_scatter) == (column, is_scatter)
        ]

    def _followed(self) -> Array:
        """Return a mask of the columns of the sensors that have a finding."""
        owners = self.signals.owners
        has_finding = np.zeros(len(self.signals.sensors), bool)
        has_finding[owners[[finding.column for finding in self.active]]] = True
        return np.asarray(has_finding[owners])

    def _cells_of(self, finding: Finding) -> tuple[Array, ...]:
        """Return the index of the averages that a finding accounts for."""
        owners = self.signals.owners
        return np.ix_(self.bank.is_scatter == finding.is_scatter, owners == owners[finding.column])

    def _open_limits(self) -> Array:
        limits = self.bank.limits.copy()
        for finding in self.active:
            limits[self._cells_of(finding)] = np.inf
        return limits

    def _release(self, finding: Finding, time: int) -> None:
        finding.ended = time
        self.active.remove(finding)
        is_last = not self._active_like(finding.column, finding.is_scatter)
        if is_last and (finding.matters or time - finding.raised <= DAY):
            bank = self.bank
            # The longer averages would raise it again. A reading that is still out of range should,
            # and a loss that may only have paused in a calm keeps its place as a suspect.
            kept = np.zeros(bank.averages.shape)
            if finding.series != "range":
                kept[bank.is_range] = bank.averages[bank.is_range]
            losses = bank.averages[bank.is_loss]
            kept[bank.is_loss] = losses.clip(-SUSPECT * bank.limits[bank.is_loss], 0)
            cells = self._cells_of(finding)
            bank.averages[cells] = kept[cells]

    def _raise(self, time: int, blame: Array) -> Finding | None:
        """Raise a finding for the strongest evidence that is over its limit, if any is."""
        bank = self.bank
        owners = self.signals.owners
        strengths = bank.sizes(bank.averages) / self._open_limits()
        index, first = map(int, np.unravel_index(strengths.argmax(), strengths.shape))
        if not strengths[index, first] > 1:
            return None
        basis, statistic = bank.tracks[index]
        starts = bank.usual_until[index].tolist()
        is_scatter = statistic.series == "scatter"
        residuals = self._recently(basis, starts[first], is_scatter)[1]
        scatter = self._scatter(basis, residuals) if is_scatter else None
        sizes = _typical_size(residuals) if scatter is None else scatter[0] / scatter[1]

        # Clipping makes all large residuals look alike. Their size comes back here.
        weights = (strengths[index] * np.fmax(sizes / CLIP, 1)) ** 2
        is_related = bank.dependants(first) | (statistic.series == "range")
        columns = [first, *np.flatnonzero((strengths[index] > SUSPECT) & is_related).tolist()]
        columns.sort(key=lambda column: -weights[column])
        if len(columns) > 1 and statistic.series not in ("scatter", "range"):
            best = self._best_explanation(index, columns, starts[first], blame, weights)
            weights[[best, columns[0]]] = weights[[columns[0], best]]
            columns.sort(key=lambda column: -weights[column])
        if (leader := self._faulty_leader(index, columns[0], starts[first])) is not None:
            weights[leader] = 2 * weights[columns[0]]
            columns.insert(0, leader)
        suspects: dict[int, Suspect] = {}
        for column, sensor in zip(columns, owners[columns].tolist()):
            suspects.setdefault(sensor, Suspect(sensor, weights[column], starts[column]))

        column = columns[0]
        sign = -1 if bank.averages[index, column] < 0 else 1
        finding = Finding(column, basis, statistic.series, sign, starts[column], time, time)
        finding.strength = float(strengths[index, first])
        finding.suspects = list(suspects.values())
        finding.scatter = scatter
        self._measure(finding)
        explained = bank.dependants(column) & (strengths > SUSPECT).any(0) & ~self._followed()
        bank.averages[np.ix_(~bank.is_range, explained)] = 0
        return finding

    def _measure(self, finding: Finding) -> None:
        """Give a new finding its totals, and decide whether it matters."""
        column = finding.column
        times, residuals = self._recently(finding.basis, finding.start, without=column)
        finding.at_first = so_far = Totals.of(times, residuals)
        assert self.recent is not None
        if finding.start < self.recent.clock[0]:
            days = [day[finding.basis] for day in self.days if day["others"].last > finding.start]
            so_far = sum(days[1:], days[0])
        finding.until_seen = self.running
        finding.before = self.running[finding.basis].since(so_far)
        observed, expected = self.signals.decode(finding.at_first.means[:2])[
            :, self.signals.owners[column]
        ]
        if finding.scatter is not None:
            observed, expected = finding.scatter[:, column]
        settings = self.preparation.settings_of(self.signals.columns[column])
        finding.matters = settings.cares_about(observed - expected, not finding.is_scatter)

    def _best_explanation(
        self, index: int, columns: list[int], since: int, blame: Array, weights: Array
    ) -> int:
        """Choose a suspect which, once hidden, leaves no evidence against the others.

        Where several do, as twins will, the `blame` decides among those of a similar weight.
        """
        basis = self.bank.tracks[index].basis
        owners = self.signals.owners

        def left_over(column: int) -> float:
            residuals = self._recently(basis, since, without=column)[1]
            level = np.nan_to_num(level_series(residuals, self.bank.views[basis].spread)).mean(0)
            shares = (level / self.bank.limits[index])[columns]
            return float((shares[owners[columns] != owners[column]] ** 2).sum())

        left = {column: left_over(column) for column in columns[:CANDIDATES]}
        enough = max(2 * min(left.values()), SUSPECT**2)
        explaining = [column for column in left if left[column] <= enough]
        near = [column for column in explaining if weights[column] > weights[explaining[0]] / 4]
        return max(near, key=lambda column: blame[column])

    def _faulty_leader(self, index: int, follower: int, since: int) -> int | None:
        """Find a column whose past the follower follows, and which is off without it too.

        That one is the cause.
        """
        basis, statistic = self.bank.tracks[index]
        followed = self._followed()
        leaders = self.bank.views[basis].leaders[follower].tolist()
        leaders = [leader for leader in leaders if leader >= 0 and not followed[leader]]
        if not leaders or statistic.series in ("scatter", "range"):
            return None
        sizes = _typical_size(self._recently(basis, since, without=follower)[1])
        limits = SUSPECT * self.bank.limits[index]
        return next((leader for leader in leaders if sizes[leader] > limits[leader]), None)

    def _recently(
        self, basis: Basis, since: int, needs_steps: bool = False, without: int | None = None
    ) -> tuple[Array, Residuals]:
        """Return the times and residuals of the kept rows since a time, `without` one sensor."""
        assert self.recent is not None
        first = min(
            int(np.searchsorted(self.recent.clock, since)), len(self.recent) - 1 - needs_steps
        )
        rows = self.recent.take(slice(max(first, 0), None))
        hidden = self._followed()
        if without is not None:
            hidden |= self.signals.owners == self.signals.owners[without]
        return rows.clock, self.bank.views[basis].residuals(rows, hidden)

    def _scatter(self, basis: Basis, residuals: Residuals) -> Array:
        """Return each column's standard deviation from row to row: now, and usually."""
        errors = np.ma.masked_invalid(residuals.observed - residuals.expected)
        now = np.ma.median(np.abs(np.ma.diff(errors, axis=0)), 0) / STEP_MEDIAN
        usual = np.ma.array(residuals.std, mask=errors.mask).mean(0)
        usual = usual * np.exp(self.bank.views[basis].scales.usual_step - STEP_LOG_MEAN)
        return np.array([now.filled(np.nan), usual.filled(np.nan)])

    def _remember(self, rows: Rows, ahead: Preview) -> None:
        kept = rows if self.recent is None else self.recent.followed_by(rows)
        self.recent = kept.take(np.arange(len(kept))[-RECENT:])
        firsts = np.flatnonzero(np.diff(rows.clock // DAY, prepend=-1))
        by_view = {
            basis: Totals.of_periods(rows.clock, residuals.take(slice(len(rows))), firsts)
            for basis, residuals in ahead.residuals.items()
        }
        for totals in zip(*by_view.values()):
            day = dict(zip(by_view, totals))
            self.running = {basis: self.running[basis] + day[basis] for basis in day}
            if self.days and self.days[-1]["others"].last // DAY == totals[0].last // DAY:
                day = {basis: earlier + day[basis] for basis, earlier in self.days.pop().items()}
            self.days.append(day)


def _typical_size(residuals: Residuals) -> Array:
    """Return the size of each column's median z."""
    return np.asarray(np.abs(np.ma.median(np.ma.masked_invalid(residuals.z), 0).filled(np.nan)))
