"""An incident while it is being followed, and its description."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sensorgraph.core.time import DAY, Moment
from sensorgraph.core.types import Array
from sensorgraph.evidence.finding import Finding
from sensorgraph.evidence.finding_tracker import Day
from sensorgraph.evidence.totals import Totals
from sensorgraph.evidence.view import Basis
from sensorgraph.incidents import transitions
from sensorgraph.incidents.detection.diagnosis import (
    LISTED_SENSORS,
    Cause,
    Diagnosis,
    EvidenceTotals,
)
from sensorgraph.incidents.detection.figures import Figures, figures_of_burst
from sensorgraph.incidents.incident import Incident, SensorEvidence, TrendPoint, Value
from sensorgraph.relations.model import RelationModel
from sensorgraph.signals.rows import Rows

TRENDS = 3  # sensors
DAYS_BEFORE = 7  # with which a trend begins, to show what changed


@dataclass(eq=False)
class OpenIncident:
    """An incident that the tracker is following. Its times are in microseconds."""

    id: str
    start: int
    raised: int
    # If a burst raised it: the totals of its first hour, and the columns that were hidden by then.
    tally: EvidenceTotals | None = None
    known: Array | None = None
    first_rows: Rows | None = None  # of that hour, until it is over
    figures: Figures | None = None  # from then on
    missed: dict[str, str] = field(default_factory=dict)  # by sensor, the routine that did not come
    burst: int | None = None  # the time of its last burst
    alarm: int | None = None  # that of the last row in which only a sustained alarm kept it open
    findings: list[Finding] = field(default_factory=list)
    suspects: set[int] = field(default_factory=set)  # the sensors that it was seen in
    main: set[int] = field(default_factory=set)  # those of them with a fair share
    # they have a share only as they depend on the lead
    bystanders: set[int] = field(default_factory=set)
    lead: int | None = None  # the one with the largest
    resumed: Incident | None = None  # its record so far, if it was raised before these rows

    @property
    def flagged(self) -> int:
        """The last time at which the detector showed it."""
        return max(self.burst or self.raised, self.alarm or self.raised)

    @property
    def seen(self) -> int:
        return max([self.flagged, *(finding.seen for finding in self.findings)])


class Describer:
    STATE = ("tick",)

    def __init__(self, relations: RelationModel, diagnosis: Diagnosis) -> None:
        self.relations = relations
        self.preparation = relations.preparation
        self.signals = self.preparation.signals
        self.diagnosis = diagnosis
        self.lasting = max(DAY, 2 * self.preparation.pace.step)
        self.aftermath = self.preparation.pace.aftermath * self.preparation.pace.step
        self.tick = 1  # in microseconds

    def describe(self, tracked: OpenIncident, ended: bool, days: Sequence[Day]) -> Incident:
        incident = self.as_raised(tracked)
        if tracked.resumed or (tracked.findings and tracked.seen - tracked.start >= self.lasting):
            incident = replace(incident, kind="lasting")
        if not tracked.tally or tracked.seen - tracked.raised > self.aftermath:
            incident = self._with_course(incident, tracked, days)
        return transitions.end(incident) if ended else incident

    def as_raised(self, tracked: OpenIncident) -> Incident:
        """Describe an incident by the evidence that raised it."""
        cause = tracked.resumed or (
            self._cause_of_burst(tracked) if tracked.tally else self._cause_of(tracked.findings[0])
        )
        return Incident(
            id=tracked.id,
            kind="sudden",
            start=self._moment(tracked.start),
            raised=self._moment(tracked.raised),
            seen=self._moment(tracked.seen),
            severity=cause.severity,
            sensors=tuple(self._completed(entry, tracked) for entry in cause.sensors),
            first_sensor=cause.first_sensor,
            relations=cause.relations,
        )

    def figures(self, tracked: OpenIncident) -> Figures:
        """Return the figures of an incident that a burst has raised."""
        if tracked.figures:
            return tracked.figures
        assert tracked.tally and tracked.first_rows and tracked.known is not None
        rows = tracked.first_rows
        rows = rows.take(rows.clock <= (tracked.burst or tracked.raised))
        ranked = np.argsort(-tracked.tally.shares, kind="stable")
        main = ranked[tracked.tally.involved[ranked]].tolist()
        return figures_of_burst(self.relations, rows, tracked.known, main, bool(tracked.missed))

    def _completed(self, entry: SensorEvidence, tracked: OpenIncident) -> SensorEvidence:
        """Add a sensor's unit, and the routine that it missed."""
        unit = self.preparation.settings_of(entry.sensor).unit
        missed = tracked.missed.get(entry.sensor, entry.missed)
        return replace(entry, unit=unit, missed=missed)

    def _moment(self, time: int) -> Moment:
        return self.diagnosis.moment(time // self.tick)

    def _cause_of_burst(self, tracked: OpenIncident) -> Cause:
        assert tracked.tally is not None
        cause = self.diagnosis.cause(tracked.tally)
        figures = self.figures(tracked)
        hidden = {self.signals.sensors[sensor] for sensor in figures.hidden}
        sensors = tuple(
            replace(
                self._showing(entry, figures.totals, figures.basis), hidden=entry.sensor in hidden
            )
            for entry in cause.sensors
        )
        sizes = self.diagnosis.by_sensor(figures.totals.means[2])
        relations = self.diagnosis.broken(sizes, tracked.tally.involved)
        return replace(cause, sensors=sensors, relations=relations)

    def _cause_of(self, finding: Finding) -> Cause:
        """Describe the finding that raised an incident."""
        assert finding.at_first is not None
        total = sum(suspect.weight for suspect in finding.suspects)
        sensors = []
        for suspect in finding.suspects[:LISTED_SENSORS]:
            name = self.signals.sensors[suspect.sensor]
            entry = SensorEvidence(
                sensor=name,
                kind=self.signals.kind(name).name,
                share=round(float(suspect.weight / total), 4),
                since=self._moment(suspect.start),
            )
            if finding.is_scatter:
                sensors.append(self._showing_scatter(entry, finding))
            else:
                sensors.append(self._showing(entry, finding.at_first, finding.basis))
        sizes = self.diagnosis.by_sensor(finding.at_first.means[2])
        if finding.scatter is not None:
            sizes = self.diagnosis.by_sensor(finding.scatter[0] / finding.scatter[1])
        is_lead = np.arange(len(sizes)) == finding.suspects[0].sensor
        relations = self.diagnosis.broken(sizes, is_lead, least=0)
        return Cause(round(finding.strength, 2), tuple(sensors), sensors[0].sensor, relations)

    def _showing(self, entry: SensorEvidence, totals: Totals, basis: Basis) -> SensorEvidence:
        """Give a sensor its means over a period."""
        expected, observed = self._means(entry.sensor, totals)
        return replace(
            entry,
            expected=expected,
            observed=observed,
            statistic=None,
            period=(self._moment(totals.first), self._moment(totals.last)),
            expected_from=None if basis == "others" else basis,
        )

    def _showing_scatter(self, entry: SensorEvidence, finding: Finding) -> SensorEvidence:
        assert finding.scatter is not None and finding.at_first is not None
        scatter = finding.scatter[:, self.signals.sensors.index(entry.sensor)]
        observed = expected = None
        if self.signals.kind(entry.sensor).has_range and np.isfinite(scatter).all():
            observed, expected = (float(f"{size:.3g}") for size in scatter)
        entry = self._showing(entry, finding.at_first, finding.basis)
        return replace(entry, expected=expected, observed=observed, statistic="scatter")

    def _means(self, name: str, totals: Totals) -> tuple[Value, Value]:
        """Return a sensor's mean expected and observed values, in its own units."""
        sensor = self.signals.sensors.index(name)
        observed, expected = self.signals.decode(totals.means[:2])[:, sensor]
        return self.diagnosis.shown(sensor, expected), self.diagnosis.shown(sensor, observed)

    def _with_course(
        self, incident: Incident, tracked: OpenIncident, days: Sequence[Day]
    ) -> Incident:
        """Show each sensor that has a finding over all of that, and a lasting one day by day."""
        sensors = {entry.sensor: entry for entry in incident.sensors}
        trend: list[TrendPoint] = []
        for name, entry in sensors.items():
            own = [one for one in tracked.findings if self.signals.columns[one.column] == name]
            if not own:
                continue
            entry = replace(entry, hidden=True)
            # A resumed sensor has a finding in each view, and keeps that of its record.
            recorded = entry.expected_from or "others"
            longest = max(own, key=lambda one: (one.seen - one.start, one.basis == recorded))
            if longest.is_scatter and longest.suspects:
                entry = self._showing_scatter(entry, longest)
            elif totals := _totals_of(own, longest):
                entry = self._showing(entry, totals, longest.basis)
                if incident.kind == "lasting" and len({point.sensor for point in trend}) < TRENDS:
                    trend += self._trend(name, longest.basis, tracked, days)
            sensors[name] = entry
        incident = replace(incident, sensors=tuple(sensors.values()), trend=tuple(trend))
        if incident.kind != "lasting":
            return incident
        before = (tracked.resumed.severity if tracked.resumed else None) or 1
        severity = max([before, *(finding.strength for finding in tracked.findings)])
        return replace(incident, severity=round(severity, 2))

    def _trend(
        self, name: str, basis: Basis, tracked: OpenIncident, days: Sequence[Day]
    ) -> list[TrendPoint]:
        first = tracked.start - DAYS_BEFORE * DAY
        end = (tracked.seen // DAY + 1) * DAY
        return [
            TrendPoint(name, self._moment(day[basis].last), *self._means(name, day[basis]))
            for day in days
            if first <= day[basis].last < end
        ]


def _totals_of(findings: Sequence[Finding], longest: Finding) -> Totals | None:
    """Total a sensor's rows from its first finding to its last, in the view of the longest."""
    measured = [finding for finding in findings if finding.until_seen and not finding.is_scatter]
    starts = [one.before for one in measured if one.before and one.basis == longest.basis]
    if longest.is_scatter or not starts:
        return None
    last = max(measured, key=lambda finding: finding.seen)
    return last.until_seen[longest.basis].since(min(starts, key=lambda totals: totals.first))
