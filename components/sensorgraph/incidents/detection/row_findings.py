"""Gather flagged rows into findings.

They are bursts of the detector's errors, sustained alarms, new states, and limits that are crossed
or about to be. Rows that are flagged alike, with pauses of under an hour, make one finding.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sensorgraph.calibration.calibrate import ScoredErrors
from sensorgraph.core.stretches import run_lengths
from sensorgraph.core.time import DAY
from sensorgraph.core.types import Array
from sensorgraph.evidence.bursts import MAIN, BurstDetector, BurstModel
from sensorgraph.evidence.explaining_away import explain
from sensorgraph.evidence.explanation import Explanation, blaming
from sensorgraph.evidence.finding import Finding
from sensorgraph.evidence.log import Log
from sensorgraph.evidence.onset import likeliest_onset
from sensorgraph.evidence.statistics import LEAST_ROWS, LEAST_STD, Series, bounded_z
from sensorgraph.incidents.detection.flagged_rows import (
    NO_EVIDENCE,
    BurstFilter,
    Bursts,
    Flagged,
    breaches,
)
from sensorgraph.incidents.detection.missed_routines import missed_routines
from sensorgraph.incidents.detection.priority import NOTICE
from sensorgraph.relations.model import RelationModel
from sensorgraph.signals.residuals import USUAL_RANGE
from sensorgraph.signals.rows import Rows

EARLIER_ROWS = 96  # against which a burst is explained
LONGEST_LAG = 12  # rows, by which a burst may follow its cause
TREND_PAUSE = 3 * DAY  # for which a forecast may be unclear


@dataclass(eq=False, kw_only=True)
class RowFinding(Finding):
    """A finding of flagged rows.

    Attributes:
        main: [columns] those that had a fair share in any row of its first hour.
        sizes: [columns] the sum of each one's parts in that hour.
        known: [columns] those that were hidden when it was raised.
        seen_early: The last row of that hour in which it showed.
        first_hour: Of a burst, its rows so far and some before them, until that hour is over.
        settled: From then on, their explanation.
        missed: By column, the routine that did not come.
        reading: The one that crossed a limit, or the word for a new state.
    """

    main: Array
    sizes: Array
    known: Array
    seen_early: int
    first_hour: Rows | None = None
    settled: Explanation | None = None
    missed: dict[int, str] = field(default_factory=dict)
    reading: float | str | None = None

    @property
    def names_its_cause(self) -> bool:
        return bool(self.missed) or self.reading is not None


class RowFindingTracker:
    STATE = ("detector", "active", "recent", "alarm_rows")

    def __init__(self, relations: RelationModel, model: BurstModel) -> None:
        self.preparation = relations.preparation
        self.signals = self.preparation.signals
        self.pace = self.preparation.pace
        self.view = relations.views["others"]
        self.view_of_inputs = relations.view_of_inputs
        self.aftermath = self.pace.aftermath * self.pace.step
        self.filter = BurstFilter(relations)
        self.detector = BurstDetector(model, self.pace)
        self.active: list[RowFinding] = []
        self.recent: Rows | None = None
        self.alarm_rows = 0

    def interrupt(self) -> None:
        self.detector.reset()
        self.alarm_rows = 0

    def find_bursts(self, parts: Array) -> Bursts:
        """Take in the parts of the detector's scores, [rows, columns]."""
        sizes = self.detector.sizes(parts)
        return Bursts.among(sizes, self.detector.strength(sizes))

    def push(
        self,
        rows: Rows,
        judged: ScoredErrors | None,
        bursts: Bursts | None,
        trends: Sequence[Flagged],
        deviations: Sequence[Finding],
        log: Log,
        words: Mapping[float, str],
        is_dismissed: Callable[[Finding, int], bool],
    ) -> list[RowFinding]:
        """Update the active findings, and return those that these rows raise.

        Args:
            rows: With times in microseconds.
            judged: What the detector made of them, unless it is warming up.
            bursts: Those that `find_bursts` found in that.
            trends: The rows in which the crossing of a limit is forecast.
            deviations: The evidence bank's findings during these rows.
            log: The bank's, with these rows.
            words: For the codes of their states.
            is_dismissed: Whether a finding is over for good, if it has paused before some time.
        """
        known = rows.has(NO_EVIDENCE)
        for deviation in deviations:
            known[np.ix_(deviation.covers(rows.clock), self.view.same_sensor[deviation.column])] = (
                True
            )
        context = rows.after(self.recent)
        flagged = [*breaches(rows, len(self.signals.sensors)), *trends]
        severities = np.zeros(len(rows))
        if judged and bursts:
            if len(bursts.rows):
                flagged.append(self.filter.news(bursts, rows, judged.parts, known, log))
            flagged.append(self._sustained(judged, rows))
            thresholds = judged.alarms.threshold
            np.divide(judged.score, thresholds, out=severities, where=thresholds > 0)

        raised = []
        for series, own_rows, sizes, ranks in flagged:
            for row, size, rank in zip(own_rows.tolist(), sizes, ranks.tolist()):
                time = int(rows.clock[row])
                finding = self._continued(series, time, size)
                if finding is None or time - finding.seen > LEAST_ROWS * self.pace.step:
                    so_far = context.take(slice(len(context) - len(rows) + row + 1))
                    new = self._raise(
                        series, so_far.last(EARLIER_ROWS + 1), size, known[row], words
                    )
                    if not finding or is_dismissed(finding, time) or self._is_other(new, finding):
                        finding = new
                        self.active.append(finding)
                        raised.append(finding)
                self._prolong(finding, time, size, rank, float(severities[row]))
        self.recent = context.last(EARLIER_ROWS)
        self._move_on(rows)
        return raised

    def explanation_of(self, finding: RowFinding) -> Explanation:
        """Explain a finding by as much of its first hour as has passed."""
        assert finding.explanation is not None
        if finding.first_hour is None or finding.seen_early == finding.raised:
            return finding.settled or finding.explanation
        rows = finding.first_hour.take(finding.first_hour.clock <= finding.seen_early)
        later = self._explain_burst(rows, finding.raised, finding.sizes, finding.known)
        # Over more rows, a sensor that swings both ways averages out.
        return (
            later
            if later.lead.weight > finding.explanation.lead.weight / 4
            else finding.explanation
        )

    def _sustained(self, judged: ScoredErrors, rows: Rows) -> Flagged:
        """Flag the rows in which the alarm has been on for hours, with all readings sound."""
        is_unexplained = judged.alarms.alarm & ~rows.has(NO_EVIDENCE).any(1)
        lengths = run_lengths(is_unexplained, self.alarm_rows)
        self.alarm_rows = int(lengths[-1])
        sustained = np.flatnonzero(lengths >= self.pace.repeat)
        sizes = np.where(self.preparation.is_input, -1, np.abs(judged.parts[sustained]))
        return Flagged("alarm", sustained, sizes, np.full(len(sustained), NOTICE))

    def _pause(self, series: Series) -> int:
        """Return for how long a finding may fail to show."""
        return max(self.aftermath, TREND_PAUSE) if series == "trend" else self.aftermath

    def _continued(self, series: Series, time: int, size: Array) -> RowFinding | None:
        """Find the finding that a flagged row prolongs. After its first hour, a burst must share a
        main sensor with it.
        """
        for finding in reversed(self.active):
            if finding.series == series and 0 <= time - finding.seen <= self._pause(series):
                is_young = series == "errors" and time - finding.raised <= self.aftermath
                if is_young or series == "alarm" or finding.main[size >= MAIN * size.max()].any():
                    return finding
        return None

    def _is_other(self, new: RowFinding, earlier: RowFinding) -> bool:
        """Return whether a burst that comes after a pause is clearly another sensor's fault.

        Faults of two neighbours have the same main sensors, so only their explanations differ.
        """
        assert new.explanation is not None
        is_clear = new.series == "errors" and abs(new.explanation.z[new.column]) > USUAL_RANGE
        return bool(is_clear and not self.view.same_sensor[earlier.column, new.column])

    def _prolong(
        self, finding: RowFinding, time: int, size: Array, rank: int, severity: float
    ) -> None:
        finding.seen = time
        finding.priorities.setdefault(rank, time)
        if time - finding.raised <= self.aftermath:
            finding.seen_early = time
            finding.main |= size >= MAIN * size.max()
            finding.sizes += size
            finding.strength = max(finding.strength, severity)

    def _raise(
        self, series: Series, rows: Rows, size: Array, known: Array, words: Mapping[float, str]
    ) -> RowFinding:
        """Raise a finding at the last of some rows."""
        now = int(rows.clock[-1])
        column = int(size.argmax())
        missed = missed_routines(self.preparation, rows) if series == "errors" else {}
        if missed:
            explanation = blaming(self.view_of_inputs, rows.last(1), np.array(list(missed)), known)
        elif series == "errors":
            explanation = self._explain_burst(rows, now, size, known)
        else:
            # Other sensors may wear along with one that has a trend.
            view = self.view_of_inputs if series == "trend" else self.view
            count = {"alarm": self.pace.repeat, "trend": self.pace.aftermath}.get(series, 1)
            explanation = blaming(view, rows.last(count), np.array([column]), known)
        finding = RowFinding(
            column=explanation.lead.column,
            basis=explanation.basis,
            series=series,
            sign=-1 if explanation.change_of(explanation.lead.column) < 0 else 1,
            start=explanation.totals.first,
            raised=now,
            seen=now,
            seen_early=now,
            explanation=explanation,
            strength=0,
            main=np.zeros(len(size), bool),
            sizes=np.zeros(len(size)),
            known=known.copy(),
            missed=missed,
        )
        if series == "alarm":
            finding.start = now - (self.pace.repeat - 1) * self.pace.step
            finding.matters = explanation.matters(column, self.preparation)
        elif series == "limit":
            finding.reading = float(self.signals.readings(rows.values, rows.raw)[-1, column])
        elif series == "state":
            code = float(rows.raw[-1, self.signals.kept_raw.index(column)])
            finding.reading = words.get(code, f"{code:g}")
        elif series == "errors" and not missed:
            finding.first_hour = rows
        return finding

    def _explain_burst(self, rows: Rows, raised: int, sizes: Array, known: Array) -> Explanation:
        """Explain a burst by its likeliest stretch. It lags behind its cause, and outlasts it."""
        trigger = int(sizes.argmax())
        known = known & ~self.view.same_sensor[trigger]
        z = bounded_z(self.view.residuals(rows, known), self.view.spread)
        row = int(np.searchsorted(rows.clock, raised))
        earliest = max(row - LONGEST_LAG, 0)
        # Readings that move together leave z as it was, so their own distance counts too.
        distances = np.abs(z)
        if earliest > LEAST_ROWS:
            before = rows.values[:earliest]
            distances += np.abs(rows.values - before[-1]) / (
                before.std(0) + LEAST_STD * self.view.spread
            )
        surprise = np.nan_to_num(distances) @ (sizes.clip(0) * ~known)
        surprise -= np.median(surprise[max(earliest - LONGEST_LAG, 0) : row]) if row else 0
        onset = earliest + likeliest_onset(surprise[earliest : row + 1])
        rows = rows.take(slice(len(rows) - likeliest_onset(surprise[onset:][::-1])))
        explanation = explain(self.view, rows, onset, trigger, known)

        # When all traffic falls to a quarter, every relation still holds.
        lead = explanation.lead.column
        if abs(explanation.z[lead]) < USUAL_RANGE:
            during = rows.take(slice(onset, None))
            from_inputs = blaming(self.view_of_inputs, during, np.array([lead]), known)
            if abs(from_inputs.z[lead]) > abs(explanation.z[lead]):
                return replace(explanation, basis="inputs", totals=from_inputs.totals)
        return explanation

    def _move_on(self, rows: Rows) -> None:
        """Settle each finding whose first hour is over, and end those that have paused too long."""
        now = int(rows.clock[-1])
        for finding in list(self.active):
            if finding.first_hour:
                is_new = rows.clock > finding.first_hour.clock[-1]
                in_time = rows.clock <= finding.raised + self.aftermath
                finding.first_hour = rows.take(is_new & in_time).after(finding.first_hour)
                if now > finding.raised + self.aftermath:
                    finding.settled = self.explanation_of(finding)
                    finding.first_hour = None
            end = finding.seen + self._pause(finding.series) + 1
            if now >= end:
                finding.ended = end
                self.active.remove(finding)
