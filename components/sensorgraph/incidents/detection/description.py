"""Turn the findings of an incident into its record."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from sensorgraph.core.time import DAY, SECOND
from sensorgraph.evidence.explanation import Suspect
from sensorgraph.evidence.finding import Deviation, Finding
from sensorgraph.evidence.log import Log
from sensorgraph.incidents import transitions
from sensorgraph.incidents.detection.diagnosis import Diagnosis
from sensorgraph.incidents.detection.figures import Explained, Figures
from sensorgraph.incidents.detection.grouping import OpenIncident
from sensorgraph.incidents.detection.row_findings import RowFinding, RowFindingTracker
from sensorgraph.incidents.detection.trends import Trends
from sensorgraph.incidents.incident import (
    PRIORITIES,
    Forecast,
    Incident,
    PriorityChange,
    SensorEvidence,
    TrendPoint,
    rising,
)
from sensorgraph.signals.kinds.angle import DEGREES, Angle
from sensorgraph.signals.preparation import Preparation

TRENDS = 3  # sensors
# A problem that has come back before is open until it has stayed away this many times as long.
QUIET_FACTOR = 2


class Describer:
    def __init__(
        self, preparation: Preparation, diagnosis: Diagnosis, row_findings: RowFindingTracker
    ) -> None:
        self.preparation = preparation
        self.signals = preparation.signals
        self.diagnosis = diagnosis
        self.moment = diagnosis.moment_of_time
        self.row_findings = row_findings
        self.figures = Figures(preparation, diagnosis)
        self.trends = Trends(preparation)
        pace = preparation.pace
        self.aftermath = pace.aftermath * pace.step
        self.lasting = max(DAY, 2 * pace.step)

    def describe(self, tracked: OpenIncident, log: Log, now: int, may_go_on: bool) -> Incident:
        """Describe an incident as it is at some time."""
        findings = [self._explained(finding) for finding in tracked.findings]
        incident = tracked.resumed or self._as_raised(tracked, findings)
        entries = [
            self.figures.fill_in(entry, findings)
            for entry in self._with_later_sensors(incident.sensors, tracked.findings)
        ]
        changes = [
            PriorityChange(self.moment(time), PRIORITIES[rank])
            for finding in tracked.findings
            for rank, time in finding.priorities.items()
            if not tracked.resumed or time > self.preparation.pace.time_of(incident.raised)
        ]
        # A finding of outliers spans its pauses, and counts its own occurrences.
        continuous = [finding for finding in tracked.findings if finding.series != "outliers"]
        stretches = _stretches(continuous, self.aftermath)
        incident = Incident(
            id=tracked.id,
            kind="sudden",
            start=incident.start,
            raised=incident.raised,
            seen=self.moment(tracked.seen),
            severity=incident.severity,
            sensors=tuple(entries),
            first_sensor=incident.first_sensor,
            relations=incident.relations,
            priorities=rising([*incident.priorities, *changes]),
            occurrences=incident.occurrences
            + max(len(stretches) - 1 + _returns(continuous), _outliers(tracked.findings)),
            total_deviation=self.figures.total_deviation(
                entries[0].sensor, findings, incident.total_deviation
            ),
        )
        incident = self._as_lasting(incident, tracked, log)

        pauses = [later[0] - earlier[1] for earlier, later in pairwise(stretches)]
        quiet = max([self.aftermath, *(QUIET_FACTOR * pause for pause in pauses)])
        is_over = all(finding.ended for finding in tracked.findings) and now - tracked.seen > quiet
        if is_over or not may_go_on:
            return transitions.end(incident)
        return replace(incident, forecast=self._forecast(entries, log, now))

    def of_finding(self, finding: Finding) -> Incident:
        """Describe a finding alone, by the rows that raised it."""
        as_raised = replace(finding, totals=None)
        findings = [Explained(as_raised, finding.explanation)]
        incident = self._as_raised(
            OpenIncident("", finding.start, finding.raised, [as_raised]), findings
        )
        sensors = tuple(self.figures.fill_in(entry, findings) for entry in incident.sensors)
        return replace(
            incident, sensors=sensors, priorities=(PriorityChange(incident.raised, "notice"),)
        )

    def _explained(self, finding: Finding) -> Explained:
        if isinstance(finding, RowFinding):
            return Explained(finding, self.row_findings.explanation_of(finding))
        return Explained(finding, finding.explanation)

    def _as_raised(self, tracked: OpenIncident, findings: Sequence[Explained]) -> Incident:
        """Describe an incident by the findings of its first hour.

        A crossed limit, a new state or a missed routine leads. Otherwise the first deviation does,
        since it has seen more rows than a burst, and its sensors are the ones that are followed.
        """

        def precedence(finding: Finding) -> int:
            if isinstance(finding, RowFinding):
                return 0 if finding.names_its_cause else 2
            return 1

        early = [
            (precedence(finding), explanation)
            for finding, explanation in findings
            if explanation and finding.raised <= tracked.raised + self.aftermath
        ]
        early.sort(key=lambda pair: pair[0])
        first = early[0][1]
        by_sensor: dict[int, Suspect] = {}
        for rank, explanation in early:
            for suspect in explanation.suspects:
                if rank == 0 or explanation.matters(suspect.column, self.preparation):
                    by_sensor.setdefault(suspect.sensor, suspect)
        lead, *others = by_sensor.values() or first.suspects[:1]
        suspects = [lead, *sorted(others, key=lambda suspect: -suspect.weight)]
        weights = np.array([suspect.weight for suspect in suspects])
        weights[0] = weights.max()
        shares = (weights / weights.sum()).tolist()

        causes = [lead, *(suspect for suspect in others if suspect.is_cause)]
        sizes = self.diagnosis.by_sensor(first.z)
        is_cause = np.isin(np.arange(len(sizes)), [cause.sensor for cause in causes])
        return Incident(
            id=tracked.id,
            kind="sudden",
            start=self.moment(tracked.start),
            raised=self.moment(tracked.raised),
            seen=self.moment(tracked.raised),
            severity=round(tracked.findings[0].strength, 2),
            sensors=tuple(map(self._entry, suspects, shares)),
            first_sensor=self.signals.sensors[min(causes, key=lambda cause: cause.since).sensor],
            relations=self.diagnosis.broken(sizes, is_cause, least=0),
        )

    def _entry(self, suspect: Suspect, share: float) -> SensorEvidence:
        name = self.signals.sensors[suspect.sensor]
        kind = self.signals.kind(name)
        return SensorEvidence(
            sensor=name,
            kind=kind.name,
            share=round(share, 4),
            since=self.moment(suspect.since),
            hidden=suspect.is_cause,
            turn=kind.turn if isinstance(kind, Angle) and kind.turn != DEGREES else None,
        )

    def _with_later_sensors(
        self, entries: Sequence[SensorEvidence], findings: Sequence[Finding]
    ) -> list[SensorEvidence]:
        """Add the sensors that followed after the first hour. They have no share in its cause."""
        by_name = {entry.sensor: entry for entry in entries}
        for finding in findings:
            name = self.signals.columns[finding.column]
            if name in by_name:
                by_name[name] = replace(by_name[name], hidden=True)
            elif finding.series != "alarm":
                sensor = int(self.signals.owners[finding.column])
                by_name[name] = self._entry(Suspect(sensor, finding.column, 0, finding.start), 0)
        return list(by_name.values())

    def _as_lasting(self, incident: Incident, tracked: OpenIncident, log: Log) -> Incident:
        """Make it a lasting change, with a trend, if its sensors have been off for a day in all."""
        slow = [
            finding
            for finding in tracked.findings
            if isinstance(finding, Deviation) or finding.series == "trend"
        ]
        duration = sum(last - first for first, last in _stretches(slow, 0))
        if duration < self.lasting and not tracked.resumed:
            return incident
        followed = {self.signals.columns[finding.column] for finding in slow if finding.is_of_level}
        trend: list[TrendPoint] = []
        for entry in [entry for entry in incident.sensors if entry.sensor in followed][:TRENDS]:
            trend += self.figures.trend(entry, log, tracked.start, tracked.seen)
        earlier = (incident.severity if tracked.resumed else None) or 1
        severity = max([earlier, *(finding.strength for finding in slow)])
        return replace(incident, kind="lasting", trend=tuple(trend), severity=round(severity, 2))

    def _forecast(self, entries: Sequence[SensorEvidence], log: Log, now: int) -> Forecast | None:
        """Find the first limit that any of an incident's sensors will reach."""
        names = {entry.sensor for entry in entries if entry.hidden}
        crossings = [
            found
            for sensor in self.preparation.limits
            if self.signals.sensors[sensor] in names
            and (found := self.trends.crossing(sensor, log, now))
        ]
        if not crossings:
            return None
        sensor, limit, crossing = min(crossings, key=lambda found: found.crossing.time)
        times = (self.moment(time // SECOND * SECOND) for time in crossing)
        return Forecast(self.signals.sensors[sensor], limit, *times)


def _stretches(findings: Sequence[Finding], pause: int) -> list[tuple[int, int]]:
    """Merge the periods of some findings, where no more than a `pause` lies between them."""
    stretches: list[tuple[int, int]] = []
    for finding in sorted(findings, key=lambda finding: finding.start):
        if stretches and finding.start - stretches[-1][1] <= pause:
            stretches[-1] = (stretches[-1][0], max(stretches[-1][1], finding.seen))
        else:
            stretches.append((finding.start, finding.seen))
    return stretches


def _returns(findings: Sequence[Finding]) -> int:
    """Count how often the first column that was followed showed again within its findings."""
    deviations = [finding for finding in findings if isinstance(finding, Deviation)]
    own = [finding for finding in deviations if finding.column == deviations[0].column]
    # A resumed column has one in each series, all over the same rows.
    resumed = min((finding.returns for finding in own if not finding.explanation), default=0)
    return resumed + sum(finding.returns for finding in own if finding.explanation)


def _outliers(findings: Sequence[Finding]) -> int:
    """Count the outliers after the first, unless they are part of a sensor's noise."""
    if any(finding.is_scatter for finding in findings):
        return 0
    return _returns([finding for finding in findings if finding.series == "outliers"])
