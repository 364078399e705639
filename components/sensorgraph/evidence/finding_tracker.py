"""Raise and follow the evidence bank's findings. However the rows are chunked, they are the same.

When evidence passes its threshold, the sensors that explain it are followed. Until their findings
are over they are hidden, so that they neither drag their neighbours in nor hide their faults.
"""

from dataclasses import replace

import numpy as np

from sensorgraph.core.types import Array
from sensorgraph.evidence.bank import EvidenceBank
from sensorgraph.evidence.explaining_away import explain
from sensorgraph.evidence.explanation import Explanation, blaming
from sensorgraph.evidence.finding import Deviation
from sensorgraph.evidence.log import RECENT_ROWS, Log
from sensorgraph.evidence.onset import likeliest_onset
from sensorgraph.evidence.statistics import LEAST_ROWS, WIDE_CLIP
from sensorgraph.evidence.view import View
from sensorgraph.signals.preparation import Preparation
from sensorgraph.signals.rows import Rows

# Rows that are previewed at once. Those after a change are previewed again, so it starts with few.
FEWEST_AHEAD, MOST_CELLS_AHEAD = 128, 20_000
SUSPECT = 0.5  # of its limit, from which a related column's evidence is put down to the same cause
KEPT_OUTLIERS = 0.9  # of their limit, when another finding on their column is over
# The evidence in these says nothing about another column, which is followed in the first series.
OF_ONE_COLUMN = ("range", "loaded", "outliers")
# of |a - b| for independent standard normals, clipped to STEP_RANGE
STEP_MEDIAN, STEP_LOG_MEAN = 0.954, -0.261


class FindingTracker:
    STATE = ("bank", "active", "log", "recent")

    def __init__(self, preparation: Preparation, bank: EvidenceBank) -> None:
        self.preparation = preparation
        self.signals = preparation.signals
        self.bank = bank
        self.pause = preparation.pace.repeat * preparation.pace.step
        self.active: list[Deviation] = []
        self.log = Log.empty(list(bank.views), self.signals)
        self.recent: Rows | None = None

    def resume(
        self, column: int, is_scatter: bool, sign: int, start: int, seen: int, first_size: float
    ) -> list[Deviation]:
        """Go on following a finding that was raised earlier, in every series that could hold it.

        Each begins with its longest average at the limit. One that this model raised before it ends
        here.
        """
        bank = self.bank
        for earlier in self._active_like(column, is_scatter):
            if earlier.explanation:
                earlier.ended = start
                self.active.remove(earlier)
        resumed = []
        for index, (basis, statistic) in enumerate(bank.tracks):
            is_longest = index == bank.tracks_of(basis, statistic.series)[-1]
            limit = bank.limits[index, column]
            if is_longest and bank.is_scatter[index] == is_scatter and np.isfinite(limit):
                bank.averages[index, column] = sign * limit
                finding = Deviation(
                    column,
                    basis,
                    statistic.series,
                    sign,
                    start,
                    start,
                    seen,
                    sums_before=self.log.sums[basis],
                )
                finding.recorded_until = seen
                finding.first_size = first_size
                resumed.append(finding)
        self.active += resumed
        return resumed

    def push(self, rows: Rows) -> list[Deviation]:
        """Update the active findings, and return those that some rows raise.

        They are the rows that count as evidence, with times in microseconds.
        """
        raised: list[Deviation] = []
        done = 0
        size = 2 * FEWEST_AHEAD
        most = max(MOST_CELLS_AHEAD // rows.values.shape[1], size)
        while done < len(rows):
            taken = self._advance(rows.take(slice(done, done + size)))
            done += taken
            size = min(2 * size, most) if taken == size else FEWEST_AHEAD
            while new := self._raise():
                self.active += new
                raised += new
        return raised

    def _advance(self, rows: Rows) -> int:
        """Take in the rows up to the first at which a finding begins or ends, and count them."""
        followed = self._followed()
        ahead = self.bank.preview(rows, followed)
        courses = [finding.preview(self.bank, ahead, rows.clock) for finding in self.active]
        crossing = (self.bank.sizes(ahead.averages) > self._open_limits()[:, None]).any((0, 2))
        changes = np.any([crossing, *(course.is_over for course in courses)], axis=0)
        count = int(changes.argmax()) + 1 if changes.any() else len(rows)
        rows = rows.take(slice(count))

        self.bank.commit(ahead, rows.clock, followed)
        self.recent = rows.after(self.recent).last(RECENT_ROWS)
        judged = {basis: own.take(slice(count)) for basis, own in ahead.residuals.items()}
        self.log = self.log.followed_by(rows, judged)
        for finding, course in zip(list(self.active), courses):
            finding.commit(course, ahead, rows.clock, self.pause)
            if course.is_over[count - 1]:
                self._release(finding, int(rows.clock[-1]))
        return count

    def _active_like(self, column: int, is_scatter: bool) -> list[Deviation]:
        return [
            finding
            for finding in self.active
            if (finding.column, finding.is_scatter) == (column, is_scatter)
        ]

    def _followed(self) -> Array:
        """Return a mask of the columns of the sensors that have a finding."""
        columns = [finding.column for finding in self.active]
        return np.asarray(self.bank.views["others"].same_sensor[columns].any(0))

    def _cells_of(self, finding: Deviation) -> tuple[Array, ...]:
        """Return the index of the averages that a finding accounts for."""
        owners = self.signals.owners
        return np.ix_(self.bank.is_scatter == finding.is_scatter, owners == owners[finding.column])

    def _open_limits(self) -> Array:
        limits = self.bank.limits.copy()
        for finding in self.active:
            limits[self._cells_of(finding)] = np.inf
        return limits

    def _release(self, finding: Deviation, time: int) -> None:
        finding.ended = time
        self.active.remove(finding)
        if not finding.matters or self._active_like(finding.column, finding.is_scatter):
            return
        # The longer averages would raise it again, so they start afresh. A reading that is still
        # out of range should raise it. A loss in a calm, and outliers, may only have paused.
        bank = self.bank
        kept_share = SUSPECT * bank.is_loss + KEPT_OUTLIERS * bank.is_outliers
        bounds = kept_share[:, None] * np.nan_to_num(bank.limits, posinf=0)
        kept = bank.averages.clip(-bounds, bounds * ~bank.is_loss[:, None])
        if finding.series != "range":
            kept[bank.is_range] = bank.averages[bank.is_range]
        if finding.series == "outliers":
            kept[bank.is_outliers] = 0
        cells = self._cells_of(finding)
        bank.averages[cells] = kept[cells]

    def _raise(self) -> list[Deviation]:
        """Raise a finding for each cause of the strongest evidence that is over its limit."""
        bank = self.bank
        strengths = bank.sizes(bank.averages) / self._open_limits()
        track, trigger = map(int, np.unravel_index(strengths.argmax(), strengths.shape))
        if not strengths[track, trigger] > 1:
            return []
        start = int(bank.usual_until[track, trigger])
        if bank.is_scatter[track]:
            explanation = self._explain_scatter(track, strengths[track] > SUSPECT, start)
        else:
            explanation = self._explain_level(track, trigger, start)
        columns = [cause.column for cause in explanation.causes]
        if (
            bank.is_range[track]
            and self.signals.owners[trigger] not in self.signals.owners[columns]
        ):
            columns.append(trigger)  # hiding others does not bring it back into its range

        is_explained = np.any([bank.dependants(column) for column in columns], axis=0)
        is_explained[trigger] = True
        is_explained &= (strengths > SUSPECT).any(0) & ~self._followed()
        is_explained[columns] = False
        bank.averages[np.ix_(~bank.is_range, is_explained)] = 0
        if trigger not in columns:
            bank.averages[track, trigger] = 0

        findings = [self._follow(column, track, trigger, start, explanation) for column in columns]
        findings[0].strength = float(strengths[track, trigger])
        return findings

    def _follow(
        self, column: int, track: int, trigger: int, start: int, explanation: Explanation
    ) -> Deviation:
        """Start the finding of one of the causes of the evidence against a `trigger`."""
        assert self.recent is not None
        bank = self.bank
        change = (
            bank.averages[track, column] if column == trigger else explanation.change_of(column)
        )
        sign = -1 if change < 0 else 1
        if column != trigger and bank.tracks[track].statistic.series in OF_ONE_COLUMN:
            track = [own.basis for own in bank.tracks].index(explanation.basis)
        if np.isfinite(limit := bank.limits[track, column]):
            bank.averages[track, column] = sign * max(sign * bank.averages[track, column], limit)

        basis, statistic = bank.tracks[track]
        now = int(self.recent.clock[-1])
        start = min(start, explanation.totals.first)
        totals = explanation.totals
        if start < self.recent.clock[0]:
            totals = self.log.totals_since(start, basis)
        return Deviation(
            column=column,
            basis=basis,
            series=statistic.series,
            sign=sign,
            start=start,
            raised=now,
            seen=now,
            explanation=explanation,
            totals=totals,
            matters=explanation.matters(column, self.preparation),
            sums_before=self.log.sums[basis] - totals.sums,
            returns=int(abs(bank.averages[track, column])) if statistic.series == "outliers" else 0,
            first_size=abs(explanation.change_of(column)),
        )

    def _explain_level(self, track: int, trigger: int, start: int) -> Explanation:
        assert self.recent is not None
        rows = self.recent
        view = self.bank.views[self.bank.tracks[track].basis]
        followed = self._followed()
        onset = int(np.searchsorted(rows.clock, start))
        if self.bank.tracks[track].statistic.series == "outliers":
            onset = len(rows) - 1
        if onset:  # an average lags behind what moves it
            z = view.residuals(rows, followed, np.array([trigger])).z[:, 0]
            earliest = max(2 * onset - len(rows) - LEAST_ROWS, 0)
            z = np.sign(self.bank.averages[track, trigger]) * z[earliest:].clip(
                -WIDE_CLIP, WIDE_CLIP
            )
            onset = earliest + likeliest_onset(z)
        known = followed & ~view.same_sensor[trigger]
        return explain(view, rows, onset, trigger, known)

    def _explain_scatter(self, track: int, is_suspect: Array, start: int) -> Explanation:
        """Blame the suspect whose noise has changed most."""
        assert self.recent is not None
        first = min(int(np.searchsorted(self.recent.clock, start)), len(self.recent) - 2)
        rows = self.recent.take(slice(max(first, 0), None))
        view = self.bank.views[self.bank.tracks[track].basis]
        scatter = _scatter(view, rows, self._followed())
        now, usual = scatter
        sizes = np.abs(self.bank.averages[track]) * np.fmax(now / usual, 1)
        column = np.where(is_suspect, sizes, -1).argmax(0, keepdims=True)
        return replace(blaming(view, rows, column, self._followed()), scatter=scatter)


def _scatter(view: View, rows: Rows, hidden: Array) -> Array:
    """Return each column's standard deviation from row to row: now, and usually."""
    residuals = view.residuals(rows, hidden)
    errors = np.ma.masked_invalid(residuals.observed - residuals.expected)
    now = np.ma.median(np.abs(np.ma.diff(errors, axis=0)), 0) / STEP_MEDIAN
    usual = np.ma.array(residuals.std, mask=errors.mask).mean(0)
    usual = usual * np.exp(view.scales.usual_step - STEP_LOG_MEAN)
    return np.array([now.filled(np.nan), usual.filled(np.nan)])
