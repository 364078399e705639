"""Gather findings into incidents, one for each cause.

However the rows are chunked, they are the same.
"""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from sensorgraph.calibration.calibrate import Calibration, ScoredErrors
from sensorgraph.core.time import HOUR, tick_of
from sensorgraph.core.types import Array
from sensorgraph.evidence.finding import Deviation, Finding
from sensorgraph.evidence.finding_tracker import FindingTracker
from sensorgraph.evidence.statistics import counted_rows
from sensorgraph.incidents import transitions
from sensorgraph.incidents.detection.description import Describer
from sensorgraph.incidents.detection.diagnosis import Diagnosis
from sensorgraph.incidents.detection.grouping import Grouping, OpenIncident
from sensorgraph.incidents.detection.row_findings import RowFindingTracker
from sensorgraph.incidents.detection.trends import Trends
from sensorgraph.incidents.detection.urgency import Urgency
from sensorgraph.incidents.incident import Incident, SensorEvidence, short_id
from sensorgraph.relations.isolation import Isolation
from sensorgraph.relations.model import RelationModel
from sensorgraph.signals.rows import Quality, Rows

SHIFTED_AFTER = 4 * HOUR  # from here on, a finding's rows that do not alarm are `shifted`


class IncidentTracker:
    """Follows the incidents of one stream. Its times are in microseconds."""

    STATE = ("deviations", "row_findings", "open", "closed", "waiting", "now")

    def __init__(
        self,
        relations: RelationModel,
        calibration: Calibration,
        diagnosis: Diagnosis,
        kept: int | None,
    ) -> None:
        preparation = relations.preparation
        self.signals = preparation.signals
        self.pace = preparation.pace
        bank = relations.evidence_bank(calibration.false_incidents)
        self.deviations = FindingTracker(preparation, bank)
        self.row_findings = RowFindingTracker(relations, calibration.bursts)
        self.grouping = Grouping(relations.views["others"], self.pace)
        self.urgency = Urgency(preparation)
        self.trends = Trends(preparation)
        self.describer = Describer(preparation, diagnosis, self.row_findings)
        self.open: list[OpenIncident] = []  # with those that have ended, and could yet return
        self.closed: deque[Incident] = deque(maxlen=kept)
        self.waiting: list[Incident] = []  # to be resumed
        self.dismissed: Sequence[Incident] = ()  # on the clock of its rows
        self.now: int | None = None

    def resume(self, incidents: Sequence[Incident]) -> None:
        """Go on following these lasting incidents, which were raised earlier."""
        self.waiting += incidents

    def interrupt(self) -> None:
        self.row_findings.interrupt()

    def push(
        self, rows: Rows, judged: ScoredErrors | None, words: Mapping[float, str]
    ) -> tuple[Array, list[Isolation]]:
        """Update the incidents with some rows.

        Args:
            rows: Consecutive and usable.
            judged: What the detector made of them, unless it is warming up.
            words: For the codes of their states.

        Returns:
            Whether a finding has gone on for hours in each row, and how the findings have had the
            sensors judged.
        """
        self.waiting = [record for record in self.waiting if record.is_timed == rows.timed]
        bursts = self.row_findings.find_bursts(judged.parts) if judged else None
        quality = rows.quality.copy()
        if bursts:
            quality[bursts.rows] |= np.uint16(Quality.DRAGGED) * ~bursts.is_main
        counted = counted_rows(rows.clock, self.deviations.bank.step, self.now)
        earlier = list(self.deviations.active)
        raised = self._follow(replace(rows, quality=quality).take(counted))
        deviations = [*earlier, *raised]

        log = self.deviations.log
        for finding in deviations:
            self.urgency.assess(finding, log, len(counted))
        trends = list(self.trends.in_sight(log, len(counted), rows.clock))

        news: list[Finding] = [
            *self.row_findings.push(
                rows, judged, bursts, trends, deviations, log, words, self._is_dismissed
            )
        ]
        for new in sorted([*news, *raised], key=lambda finding: finding.raised):
            if new.matters and new.explanation:
                self._add(new)
        self._move_on(len(counted), int(rows.clock[-1]))

        shifted = np.zeros(len(rows), bool)
        for finding in deviations:
            if finding.matters:
                is_old = rows.clock >= finding.start + SHIFTED_AFTER
                shifted |= finding.covers(rows.clock) & is_old
        return shifted, [self._isolation_by(finding) for finding in deviations]

    def incidents(self) -> list[Incident]:
        return [*self.closed, *map(self._describe, self.open)]

    def _is_dismissed(self, finding: Finding, time: int) -> bool:
        """Return whether a finding is like an incident that was dismissed before some time.

        What begins after such a one is judged on its own.
        """
        scopes = [incident.scope for incident in self.dismissed]
        scopes = [saw for saw in scopes if self.pace.time_of(saw.until) < time]
        if not scopes or finding.explanation is None:
            return False
        alone = self.describer.of_finding(finding)
        return any(saw.covers(alone) for saw in scopes)

    def _add(self, finding: Finding) -> None:
        candidates = [
            incident
            for incident in self.open
            if incident.seen >= finding.start
            or not self._is_dismissed(incident.findings[0], finding.raised)
        ]
        incident = self.grouping.owner_of(finding, candidates)
        if incident is None:
            name = short_id(finding.start, finding.raised, self.signals.columns[finding.column])
            incident = OpenIncident(name, finding.start, finding.raised)
            self.open.append(incident)
        incident.findings.append(finding)

    def _move_on(self, count: int, now: int) -> None:
        """Close the incidents that cannot return, after `count` rows have been added to the log."""
        self.now = now
        for incident in list(self.open):
            if not self.grouping.may_go_on(incident, now):
                self.open.remove(incident)
                self.closed.append(self._describe(incident))
        if count:
            self.deviations.log = self.deviations.log.trimmed()

    def _describe(self, incident: OpenIncident) -> Incident:
        assert self.now is not None
        may_go_on = self.grouping.may_go_on(incident, self.now)
        return self.describer.describe(incident, self.deviations.log, self.now, may_go_on)

    def _isolation_by(self, finding: Deviation) -> Isolation:
        sensor = self.signals.columns[finding.column]
        last = np.inf if finding.ended is None else finding.ended - 1
        is_special = finding.basis != "others" and finding.explanation
        return Isolation(
            finding.raised, last, [sensor], {sensor: finding.basis} if is_special else {}
        )

    def _follow(self, rows: Rows) -> list[Deviation]:
        """Return the deviations that some rows raise or resume.

        An incident is resumed where it starts.
        """
        raised = []
        for record in sorted(self.waiting, key=lambda record: tick_of(record.start)):
            first = int(np.searchsorted(rows.clock, self.pace.time_of(record.start)))
            if first < len(rows):
                raised += self.deviations.push(rows.take(slice(first)))
                raised += self._resume(record)
                rows = rows.take(slice(first, None))
        return raised + self.deviations.push(rows)

    def _resume(self, record: Incident) -> list[Deviation]:
        self.waiting.remove(record)
        start, raised, seen = map(self.pace.time_of, (record.start, record.raised, record.seen))
        deviating = {point.sensor for point in record.trend} or record.main_sensors[:1]
        findings = []
        for entry in record.sensors:
            if entry.sensor in deviating or entry.hidden:
                columns = np.flatnonzero(np.equal(self.signals.columns, entry.sensor)).tolist()
                is_scatter = entry.statistic == "scatter"
                for column, sign in product(columns, entry.signs):
                    findings += self.deviations.resume(
                        column, is_scatter, sign, start, seen, _first_size(record, entry)
                    )
        if findings:
            self.open.append(OpenIncident(record.id, start, raised, [*findings], record))
        else:  # this model does not watch its sensors, so it ends where it was last seen
            self.closed.append(transitions.end(record))
        return findings


def _first_size(record: Incident, entry: SensorEvidence) -> float:
    """Recall how far a sensor was off on the day on which its incident was raised."""
    for point in record.trend:
        is_since = point.sensor == entry.sensor and tick_of(point.time) >= tick_of(record.raised)
        if is_since and (
            change := replace(entry, observed=point.observed, expected=point.expected).change
        ):
            return abs(change)
    return abs(entry.change or np.inf)
