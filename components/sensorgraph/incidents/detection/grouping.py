"""Decide whether a new finding belongs to an incident, or is news.

It belongs if it is the same problem again, if the two began together, or if it follows from the
incident's sensors. Each test uses only what was known when the finding was raised, so the result
does not depend on how the rows are chunked.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from sensorgraph.core.time import DAY, HOUR
from sensorgraph.evidence.finding import Deviation, Finding
from sensorgraph.evidence.view import View
from sensorgraph.incidents.incident import Incident
from sensorgraph.signals.residuals import USUAL_RANGE
from sensorgraph.signals.timing.pace import Pace

# An incident may pause for three times as long as it has lasted, and in any case for long enough to
# show again the next morning.
PAUSE_FACTOR, FIRST_PAUSE = 3, 30 * HOUR
RIVAL = 0.25  # of the leading sensor's weight
SIZE_RATIO = 3.0  # between two occurrences of one problem
OF_A_SENSOR = ("limit", "trend", "state")  # findings that are about their sensor, whatever its size


@dataclass(frozen=True)
class OpenIncident:
    """The findings of one cause. Its times are in microseconds.

    Attributes:
        findings: In the order in which they were raised.
        resumed: Its record so far, if it was raised before these rows.
    """

    id: str
    start: int
    raised: int
    findings: list[Finding] = field(default_factory=list)
    resumed: Incident | None = None

    @property
    def seen(self) -> int:
        return max(finding.seen for finding in self.findings)


class Grouping:
    def __init__(self, view: View, pace: Pace) -> None:
        self.view = view
        self.pace = pace
        self.aftermath = pace.aftermath * pace.step
        self.hours = pace.repeat * pace.step

    def owner_of(self, finding: Finding, incidents: Sequence[OpenIncident]) -> OpenIncident | None:
        """Find the incident to which a finding belongs, among some that are sorted by age."""
        newest_first = incidents[::-1]
        candidates = [
            incident
            for incident in sorted(newest_first, key=lambda incident: not incident.resumed)
            if incident.start <= finding.raised
            and self.may_go_on(incident, finding.raised)
            and not _is_leap(finding, incident)
        ]
        for belongs in (self._is_again, self._began_together, self._follows):
            for incident in candidates:
                if belongs(finding, incident):
                    return incident
        return None

    def may_go_on(self, incident: OpenIncident, time: int) -> bool:
        """Return whether an incident is showing at some time, or could yet return."""
        if self._showing(incident, time):
            return True
        pause = time - max(finding.ended or time for finding in incident.findings)
        length = incident.seen - incident.start
        return self.pace.is_repeat(pause, max(PAUSE_FACTOR * length, FIRST_PAUSE))

    def _showing(self, incident: OpenIncident, time: int) -> list[Finding]:
        """List an incident's findings that went on at some time, or had shown just before."""
        return [
            finding
            for finding in incident.findings
            if finding.covers(time) or finding.raised <= time <= finding.seen + self.hours
        ]

    def _is_again(self, finding: Finding, incident: OpenIncident) -> bool:
        """Return whether a cause of a finding is already off, or lately was in the same way."""
        showing = self._showing(incident, finding.raised)
        for earlier in incident.findings:
            column = self._shared_column(finding, earlier)
            if column is None or (earlier.series == "alarm" and not isinstance(finding, Deviation)):
                continue
            # Wear is no part of a later fault that it happened to show in.
            if finding.start < incident.start - DAY and column != incident.findings[0].column:
                continue
            if self._is_new_failure(finding, earlier):
                continue
            if earlier in showing and not _is_second_fault(finding, earlier, column):
                return True
            if earlier not in showing and self._is_recurrence(finding, earlier, column):
                return True
        return False

    def _is_recurrence(self, finding: Finding, earlier: Finding, column: int) -> bool:
        assert finding.explanation is not None
        if finding.series in OF_A_SENSOR:
            return finding.series == earlier.series
        if finding.is_scatter != earlier.is_scatter:
            return False
        if earlier.explanation is None:  # it was resumed
            return isinstance(finding, Deviation) and finding.sign == earlier.sign
        change = finding.explanation.change_of(column)
        before = earlier.explanation.change_of(column)
        is_alike = change * before > 0 and 1 / SIZE_RATIO < change / before < SIZE_RATIO

        # Brief failures of many sensors look much the same, whatever their cause. So they must also
        # come at the same time of day.
        are_deviations = isinstance(finding, Deviation) and isinstance(earlier, Deviation)
        is_of_one_sensor = len(self._causes(finding) | self._causes(earlier)) == 1
        off_the_hour = abs((finding.start - earlier.start + DAY // 2) % DAY - DAY // 2)
        is_daily = self.pace.interval is not None and off_the_hour <= HOUR
        return is_alike and (are_deviations or is_of_one_sensor or is_daily)

    def _began_together(self, finding: Finding, incident: OpenIncident) -> bool:
        """Return whether a finding came in an incident's first hour, or has the same start.

        A start is known only to about the time that the evidence took to build up. Neighbours in
        the graph get the benefit of that doubt.
        """
        in_first_hour = 0 <= finding.raised - incident.raised <= self.aftermath
        if in_first_hour and finding.start >= incident.start - self.hours:
            return True
        tolerance = self.aftermath
        if self._has_neighbour(finding, self._showing(incident, finding.raised)):
            tolerance += finding.raised - finding.start + incident.raised - incident.start
        return abs(finding.start - incident.start) <= tolerance

    def _follows(self, finding: Finding, incident: OpenIncident) -> bool:
        """Return whether a finding is an effect of an incident that is showing."""
        assert finding.explanation is not None
        showing = self._showing(incident, finding.raised)
        if finding.series == "alarm":
            return bool(showing)
        # Neighbours that both creep are worn by the same thing.
        trends = [earlier for earlier in showing if "trend" in (earlier.series, finding.series)]
        if finding.raised - finding.start >= self.aftermath // 2 and self._has_neighbour(
            finding, trends
        ):
            return True
        # A sensor that lags behind another shows that one's fault even while it is not hidden.
        leaders = [
            one for one in incident.findings if one.column in self.view.leaders[finding.column]
        ]
        if (
            leaders
            and isinstance(finding, Deviation)
            and not any(one.covers(finding.raised) for one in leaders)
        ):
            return True
        return any(
            self._causes(earlier) & finding.explanation.follows
            and not self._is_new_failure(finding, earlier)
            for earlier in showing
        )

    def _is_new_failure(self, finding: Finding, earlier: Finding) -> bool:
        """Return whether a burst has causes beside those of a deviation that is hours old.

        The deviating sensor takes part in a wide failure like any other.
        """
        is_late = finding.series == "errors" and finding.raised - earlier.raised > self.hours
        return (
            is_late
            and isinstance(earlier, Deviation)
            and not self._causes(finding) <= self._causes(earlier)
        )

    def _has_neighbour(self, finding: Finding, others: Sequence[Finding]) -> bool:
        return bool(self.view.neighbours(finding.column)[[other.column for other in others]].any())

    def _causes(self, finding: Finding, with_rivals: bool = False) -> set[int]:
        """Return the sensors that a finding blames, and optionally those that it nearly did."""
        sensors = {int(self.view.owners[finding.column])}
        if explanation := finding.explanation:
            least = RIVAL * explanation.lead.weight if with_rivals else math.inf
            sensors |= {
                one.sensor for one in explanation.suspects if one.is_cause or one.weight > least
            }
        return sensors

    def _shared_column(self, finding: Finding, earlier: Finding) -> int | None:
        """Return the column of either finding, if the other names its sensor too."""
        for first, second in ((finding, earlier), (earlier, finding)):
            if self.view.owners[first.column] in self._causes(second, with_rivals=True):
                return first.column
        return None


def _is_leap(finding: Finding, incident: OpenIncident) -> bool:
    """Return whether a burst is several times as large as a lasting deviation of its column.

    Otherwise a worn sensor would hide every sudden fault of its own.
    """
    if finding.series != "errors" or finding.explanation is None:
        return False
    size = abs(finding.explanation.change_of(finding.column))
    return any(
        isinstance(earlier, Deviation)
        and earlier.column == finding.column
        and earlier.is_of_level
        and earlier.covers(finding.raised)
        and finding.raised - earlier.raised > DAY
        and size > SIZE_RATIO * earlier.first_size
        for earlier in incident.findings
    )


def _is_second_fault(finding: Finding, earlier: Finding, column: int) -> bool:
    """Return whether a finding is clearly opposed to an earlier one on the same column.

    While the earlier one goes on, only a burst can be.
    """
    assert finding.explanation is not None
    if not (finding.is_of_level and earlier.is_of_level) or finding.series in OF_A_SENSOR:
        return False
    sign = earlier.explanation.change_of(column) if earlier.explanation else earlier.sign
    z = finding.explanation.z[column]
    is_opposed = z * sign < 0 and abs(z) > USUAL_RANGE
    is_apart = finding.series == "errors" != earlier.series or not earlier.covers(finding.raised)
    return bool(is_opposed and is_apart)
