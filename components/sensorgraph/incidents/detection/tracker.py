"""Gather bursts and findings into incidents, one for each cause.

However the rows are chunked, they are the same.

Whatever comes in an incident's first hour belongs to it. After that, only what its own sensors do.
An incident that was dismissed, or is like such a one, takes nothing that begins later: that is
judged on its own.
"""

from collections import deque
from collections.abc import Sequence
from itertools import product

import numpy as np

from sensorgraph.calibration.calibrate import Calibration
from sensorgraph.core.time import DAY, HOUR, tick_of
from sensorgraph.core.types import Array
from sensorgraph.evidence.finding import Finding
from sensorgraph.evidence.finding_tracker import FindingTracker, RecentLevels
from sensorgraph.evidence.statistics import counted_rows
from sensorgraph.incidents.detection.burst_rows import Burst, BurstFinder, ScoredRows
from sensorgraph.incidents.detection.diagnosis import Diagnosis
from sensorgraph.incidents.detection.missed_routines import MissedRoutines
from sensorgraph.incidents.detection.open_incident import Describer, OpenIncident
from sensorgraph.incidents.incident import LEAST_SHARE, SUSPECT_SHARE, Incident, short_id
from sensorgraph.incidents.silences import is_within
from sensorgraph.relations.isolation import Isolation
from sensorgraph.relations.model import RelationModel
from sensorgraph.signals.rows import Rows

LONGEST_LULL = 3 * DAY  # within which an incident may go on
# the same for a lasting one of an output. A loss of power does not show in a calm
LONGEST_CALM = 7 * DAY
SHIFTED_AFTER = 4 * HOUR  # from here on, a finding's rows that do not alarm are `shifted`


class IncidentTracker:
    STATE = (
        "bursts",
        "routines",
        "findings",
        "describer",
        "open",
        "closed",
        "waiting",
        "now",
    )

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
        self.bursts = BurstFinder(relations, calibration.bursts)
        self.routines = MissedRoutines(preparation)
        bank = relations.evidence_bank(calibration.false_incidents)
        self.findings = FindingTracker(preparation, bank)
        self.diagnosis, self.describer = diagnosis, Describer(relations, diagnosis)
        self.aftermath = self.pace.aftermath * self.pace.step
        self.open: list[OpenIncident] = []  # with those that have ended, and could yet be repeated
        self.closed: deque[Incident] = deque(maxlen=kept)
        self.waiting: list[Incident] = []  # to be resumed
        self.dismissed: Sequence[Incident] = ()  # on the clock of its rows
        self.now: int | None = None  # like all its times, in microseconds

    def resume(self, incidents: Sequence[Incident]) -> None:
        """Go on following these lasting incidents, which were raised earlier."""
        self.waiting += incidents

    def interrupt(self) -> None:
        self.bursts.reset()

    def push(self, scored: ScoredRows) -> tuple[Array, list[Isolation]]:
        """Update the incidents with some rows.

        Returns:
            Whether a finding has gone on for hours in each row, and how the findings have had the
            sensors judged.
        """
        rows = scored.rows
        self.describer.tick = 1 if rows.timed else self.pace.step
        self.waiting = [record for record in self.waiting if record.is_timed == rows.timed]
        earlier = list(self.findings.active)
        self.routines.push(rows.values, rows.habit_sources)
        bursts, dragged = self.bursts.push(scored)
        counted = counted_rows(rows.clock, self.findings.bank.step, self.now)
        blame = scored.blame[counted] * scored.scores.alarm[counted, None]
        raised = self._follow(rows.take(counted), dragged[counted], blame)
        findings = [*earlier, *raised]
        levels = self.findings.take_levels()
        if bursts:
            before = levels.at(np.array([burst.raised for burst in bursts]))
            bursts = self.bursts.that_matter(
                bursts, scored, self._followed(bursts, findings), before
            )

        for tracked in self.open:
            if tracked.first_rows:
                first_hour = rows.take(rows.clock <= tracked.raised + self.aftermath)
                tracked.first_rows = tracked.first_rows.followed_by(first_hour)
        news: list[Burst | Finding] = [
            *bursts,
            *(finding for finding in raised if finding.matters and finding.suspects),
        ]
        for evidence in sorted(news, key=lambda evidence: evidence.raised):
            if isinstance(evidence, Burst):
                self._add_burst(evidence, scored, levels)
            else:
                self._add_finding(evidence)
        self._move_on(int(rows.clock[-1]))

        shifted = np.zeros(len(rows), bool)
        for finding in findings:
            if finding.matters:
                shifted |= finding.covers(rows.clock) & (
                    rows.clock >= finding.start + SHIFTED_AFTER
                )
        return shifted, [self._isolation_by(finding) for finding in findings]

    def _move_on(self, now: int) -> None:
        """Settle the figures of each incident whose first hour is over, and close the old ones."""
        self.now = now
        for tracked in list(self.open):
            if tracked.first_rows and now > tracked.raised + self.aftermath:
                tracked.figures = self.describer.figures(tracked)
                tracked.first_rows = None
            if not self._may_go_on(tracked, now):
                self.open.remove(tracked)
                self.closed.append(self._describe(tracked))

    def _isolation_by(self, finding: Finding) -> Isolation:
        sensor = self.signals.columns[finding.column]
        last = np.inf if finding.ended is None else finding.ended - 1
        bases = {sensor: finding.basis} if finding.basis != "others" and finding.suspects else {}
        return Isolation(finding.raised, last, [sensor], bases)

    def incidents(self) -> list[Incident]:
        return [*self.closed, *map(self._describe, self.open)]

    def _followed(self, bursts: Sequence[Burst], findings: Sequence[Finding]) -> Array:
        """Return whether each column's sensor has a finding at each burst."""
        owners, times = self.signals.owners, np.array([burst.raised for burst in bursts])
        deviating = np.zeros((len(bursts), len(owners)), bool)
        for one in findings:
            deviating[np.ix_(one.covers(times), owners == owners[one.column])] = True
        return deviating

    def _follow(self, rows: Rows, ignored: Array, blame: Array) -> list[Finding]:
        """Return the findings that some rows raise or resume.

        An incident is resumed where it starts.
        """
        raised = []
        for record in sorted(self.waiting, key=lambda record: tick_of(record.start)):
            first = int(np.searchsorted(rows.clock, tick_of(record.start) * self.describer.tick))
            if first < len(rows):
                raised += self.findings.push(
                    rows.take(slice(first)), ignored[:first], blame[:first]
                )
                raised += self._resume(record)
                rows = rows.take(slice(first, None))
                ignored = ignored[first:]
                blame = blame[first:]
        return raised + self.findings.push(rows, ignored, blame)

    def _resume(self, record: Incident) -> list[Finding]:
        self.waiting.remove(record)
        start, raised, seen = (
            tick_of(at) * self.describer.tick for at in (record.start, record.raised, record.seen)
        )
        index = {name: sensor for sensor, name in enumerate(self.signals.sensors)}
        tracked = OpenIncident(record.id, start, raised, resumed=record)
        tracked.suspects = {
            index[entry.sensor] for entry in record.sensors if entry.sensor in index
        }
        tracked.main = {index[name] for name in record.main_sensors if name in index}
        tracked.lead = index.get(record.sensors[0].sensor) if record.sensors else None
        deviating = {point.sensor for point in record.trend} or record.main_sensors[:1]
        for entry in record.sensors:
            columns = [
                column for column, name in enumerate(self.signals.columns) if name == entry.sensor
            ]
            for column, sign in product(columns if entry.sensor in deviating else (), entry.signs):
                tracked.findings += self.findings.resume(
                    column, entry.statistic == "scatter", sign, start, seen
                )
        # this model does not watch its sensors, so it ends where it was last seen
        if not tracked.findings:
            tracked.burst = seen
        self.open.append(tracked)
        return tracked.findings

    def _add_burst(self, burst: Burst, scored: ScoredRows, levels: RecentLevels) -> None:
        if burst.is_sustained and (covering := self._covering(burst.raised)):
            if not any(finding.covers(np.array(burst.raised)) for finding in covering.findings):
                covering.alarm = burst.raised
            return
        if burst.is_sustained and burst.alarm_rows < self.pace.day:
            return  # hours of alarm keep an incident open, and it takes a day to raise one
        tracked = self._owner_of_burst(burst, levels)
        if tracked is None:
            start = max(burst.start, burst.raised - self.aftermath)
            if burst.is_sustained:
                start = burst.raised - (burst.alarm_rows - 1) * self.pace.step
            tracked = self._raise(start, burst.raised, burst.lead)
            tracked.tally = self.diagnosis.tally(tracked.start // self.describer.tick)
            tracked.known = np.zeros(len(burst.main), bool) if burst.known is None else burst.known
            end = np.searchsorted(scored.rows.clock, burst.raised + self.aftermath, "right")
            tracked.first_rows = scored.rows.take(np.arange(burst.row, end))
            tracked.bystanders = self.bursts.bystanders_of(burst, scored)
        tracked.burst = max(tracked.burst or burst.raised, burst.raised)
        if tracked.tally and burst.raised - tracked.raised <= self.aftermath:
            assert tracked.known is not None
            missed = self.routines.at(burst.row, burst.raised)
            tracked.missed = {
                self.signals.columns[one.column]: one.words for one in missed
            } | tracked.missed
            self.bursts.add_to(tracked.tally, burst, scored, tracked.known, missed)
            tracked.suspects = set(np.flatnonzero(tracked.tally.shares >= SUSPECT_SHARE).tolist())
            tracked.main = set(np.flatnonzero(tracked.tally.involved).tolist()) - tracked.bystanders
            tracked.lead = int(tracked.tally.shares.argmax())
            tracked.main.add(tracked.lead)

    def _add_finding(self, finding: Finding) -> None:
        tracked = self._owner_of_finding(finding)
        if tracked is None:
            tracked = self._raise(finding.start, finding.raised, finding.column)
            total = sum(suspect.weight for suspect in finding.suspects)
            tracked.suspects = {suspect.sensor for suspect in finding.suspects}
            tracked.main = {
                one.sensor for one in finding.suspects if one.weight >= LEAST_SHARE * total
            }
        elif not tracked.resumed and not tracked.findings and finding.start < tracked.start - DAY:
            tracked.start = finding.start  # it is wear, and crept up before it burst
        tracked.findings.append(finding)

    def _raise(self, start: int, time: int, column: int) -> OpenIncident:
        self.open.append(
            OpenIncident(short_id(start, time, self.signals.columns[column]), start, time)
        )
        self.open[-1].lead = int(self.signals.owners[column])
        return self.open[-1]

    def _covering(self, time: int) -> OpenIncident | None:
        """Find an incident that has a finding at a time, or else the last that showed before it."""
        raised = [tracked for tracked in self.open if tracked.raised <= time]
        for tracked in raised:
            if any(finding.covers(np.array(time)) for finding in tracked.findings):
                return tracked

        def pause(tracked: OpenIncident) -> int:
            ends = [finding.ended or time for finding in tracked.findings]
            return time - max([tracked.flagged, *ends])

        latest = min(raised, key=pause, default=None)
        return latest if latest and self.pace.is_repeat(pause(latest), 0) else None

    def _owner_of_burst(self, burst: Burst, levels: RecentLevels) -> OpenIncident | None:
        """Find the incident to which a burst belongs, unless it is news.

        One that comes out of a calm finding is.
        """
        sensors = set(self.signals.owners[burst.main].tolist())
        # Evidence that is building up shows that the sensor has not been well in between.
        is_unwell = levels.at(np.array([burst.raised])).is_suspect[0, burst.lead]
        for tracked in reversed(self.open):
            age, last = burst.raised - tracked.raised, tracked.burst or tracked.raised
            pause = burst.raised - last
            length = max(
                last - tracked.raised, LONGEST_LULL if is_unwell and not tracked.findings else 0
            )
            is_repeat = tracked.main & sensors and self.pace.is_repeat(pause, length)
            has_spread = tracked.suspects & sensors and pause <= self.aftermath
            is_own = age >= 0 and (age <= self.aftermath or is_repeat or has_spread)
            if is_own and not self._is_closed_to(tracked, burst.start):
                return tracked
        return None

    def _owner_of_finding(self, finding: Finding) -> OpenIncident | None:
        sensor, time = finding.suspects[0].sensor, finding.raised
        newest_first = reversed(self.open)
        for tracked in sorted(
            newest_first, key=lambda tracked: (sensor in tracked.bystanders, not tracked.resumed)
        ):
            own = tracked.main | {self.signals.owners[one.column] for one in tracked.findings}
            # A fault takes a while to show in all the sensors that it was first seen in.
            is_own = sensor in own or (sensor in tracked.suspects and time - tracked.raised <= DAY)
            # wear is no part of a later fault that it happened to show in
            if finding.start < tracked.start - DAY:
                is_own = sensor == tracked.lead
            pause, length = finding.start - tracked.seen, tracked.seen - tracked.start
            was_brief = tracked.tally and (not tracked.findings or self.pace.is_repeat(length, 0))
            is_soon = not was_brief or self.pace.is_repeat(pause, length)
            may_join = (
                is_own and is_soon and tracked.start <= time and self._may_go_on(tracked, time)
            )
            if may_join and not self._is_closed_to(tracked, time):
                return tracked
        return None

    def _is_closed_to(self, tracked: OpenIncident, time: int) -> bool:
        """Return whether an incident is dismissed or like such a one, and has paused before
        evidence at a time.
        """
        tick = self.describer.tick
        scopes = [one.scope for one in self.dismissed if tick_of(one.scope.until) * tick < time]
        if not scopes or time <= (tracked.burst or tracked.raised):
            return False
        as_raised = self.describer.as_raised(tracked)
        return any(is_within(as_raised, scope) for scope in scopes)

    def _may_go_on(self, tracked: OpenIncident, time: int) -> bool:
        last = max([tracked.flagged, *(one.ended or time for one in tracked.findings)])
        length, is_output = tracked.seen - tracked.start, self.findings.bank.is_output
        is_loss = length >= self.describer.lasting and any(
            is_output[one.column] for one in tracked.findings
        )
        return self.pace.is_repeat(
            time - last, max(length, LONGEST_CALM if is_loss else LONGEST_LULL)
        )

    def _describe(self, tracked: OpenIncident) -> Incident:
        assert self.now is not None
        ended = (
            all(one.ended for one in tracked.findings) and self.now - tracked.seen > self.aftermath
        )
        return self.describer.describe(tracked, ended, self.findings.days)
