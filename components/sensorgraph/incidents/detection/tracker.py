"""Gather bursts and deviations into incidents, one for each cause.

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
from sensorgraph.incidents.detection.burst_rows import Burst, BurstFinder, ScoredRows
from sensorgraph.incidents.detection.causes import Causes
from sensorgraph.incidents.detection.deviation import Deviation
from sensorgraph.incidents.detection.deviations import Background, DeviationDetector
from sensorgraph.incidents.detection.diagnosis import Diagnosis
from sensorgraph.incidents.detection.evidence import CountedRows
from sensorgraph.incidents.detection.missed_routines import MissedRoutines
from sensorgraph.incidents.detection.open_incident import Describer, OpenIncident
from sensorgraph.incidents.incident import LEAST_SHARE, SUSPECT_SHARE, Incident, short_id
from sensorgraph.incidents.silences import is_within
from sensorgraph.preparation.expectation.evidence import counted_rows
from sensorgraph.preparation.expectation.habit_sources import HabitSourceStream
from sensorgraph.preparation.preparation import Preparation

LONGEST_LULL = 3 * DAY  # within which an incident may go on
# the same for a lasting one of an output. A loss of power does not show in a calm
LONGEST_CALM = 7 * DAY
SHIFTED_AFTER = 4 * HOUR  # from here on, a deviation's rows that do not alarm are `shifted`


class IncidentTracker:
    STATE = (
        "bursts",
        "routines",
        "deviations",
        "habit_sources",
        "describer",
        "open",
        "closed",
        "waiting",
        "now",
    )

    def __init__(
        self,
        preparation: Preparation,
        calibration: Calibration,
        diagnosis: Diagnosis,
        causes: Causes,
        kept: int | None,
    ) -> None:
        self.preparation = preparation
        self.signals = preparation.signals
        self.pace = preparation.pace
        self.bursts = BurstFinder(preparation, calibration.bursts, diagnosis, causes)
        self.routines = MissedRoutines(preparation)
        self.deviations = DeviationDetector(preparation, calibration.false_incidents)
        self.habit_sources = HabitSourceStream(
            self.deviations.evidence.habit_sources, self.signals.quantities
        )
        self.diagnosis, self.describer = diagnosis, Describer(preparation, diagnosis)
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

    def push(self, rows: ScoredRows) -> Array:
        """Update the incidents with some rows, and return whether a deviation has gone on for hours
        in each.
        """
        self.describer.tick = 1 if rows.scores.timed else self.pace.step
        self.waiting = [record for record in self.waiting if record.is_timed == rows.scores.timed]
        times, earlier = rows.scores.clock * self.describer.tick, list(self.deviations.active)
        self.routines.push(rows.values, rows.sources)
        bursts, dragged = self.bursts.push(rows, times)
        raised = self._follow(self._counted(rows, times, dragged))
        background = self.deviations.take_background()
        if bursts:
            before = background.at(np.array([burst.raised for burst in bursts]))
            bursts = self.bursts.that_matter(
                bursts, rows, self._deviating(bursts, [*earlier, *raised]), before
            )
        news: list[Burst | Deviation] = [
            *bursts,
            *(one for one in raised if one.matters and one.suspects),
        ]
        for evidence in sorted(news, key=lambda one: one.raised):
            if isinstance(evidence, Burst):
                self._add_burst(evidence, rows, background)
            else:
                self._add_deviation(evidence)

        self.now = int(times[-1])
        for tracked in [tracked for tracked in self.open if not self._may_go_on(tracked, self.now)]:
            self.open.remove(tracked)
            self.closed.append(self._describe(tracked))
        shifted = np.zeros(len(times), bool)
        for one in [*earlier, *raised]:
            if one.matters:
                shifted |= one.covers(times) & (times >= one.start + SHIFTED_AFTER)
        return shifted

    def incidents(self) -> list[Incident]:
        return [*self.closed, *map(self._describe, self.open)]

    def _deviating(self, bursts: Sequence[Burst], deviations: Sequence[Deviation]) -> Array:
        """Return whether each column's sensor deviates at each burst."""
        owners, times = self.signals.owners, np.array([burst.raised for burst in bursts])
        deviating = np.zeros((len(bursts), len(owners)), bool)
        for one in deviations:
            deviating[np.ix_(one.covers(times), owners == owners[one.column])] = True
        return deviating

    def _counted(self, rows: ScoredRows, times: Array, dragged: Array) -> CountedRows:
        counted = counted_rows(times, self.deviations.evidence.step, self.now)
        scaler = self.preparation.scaler
        missing = np.isnan(rows.values[counted])
        sources = np.empty((len(counted), 0), np.float32)
        if self.habit_sources.sources:
            guessed = rows.scaled * scaler.span + scaler.low + self.signals.origins
            own_times = rows.scores.clock
            doubtful = rows.unread | rows.distrusted
            sources = self.habit_sources.push(
                own_times if rows.scores.timed else None, guessed, doubtful
            )[counted]
        is_guessed = rows.uncertainty[counted] > 0  # it is missing, or rounded
        values = (
            np.where(is_guessed, scaler.unscale(rows.scaled[counted]), rows.values[counted])
            + self.signals.origins
        )
        unknown = missing | rows.distrusted[counted]
        rounding = np.where(missing, 0, rows.uncertainty[counted]) * scaler.span
        ignored = unknown | dragged[counted]
        return CountedRows(
            times[counted], values, unknown, ignored, rounding, sources, rows.off_pace[counted]
        )

    def _follow(self, rows: CountedRows) -> list[Deviation]:
        """Return the deviations that some rows raise or resume.

        An incident is resumed where it starts.
        """
        raised = []
        for record in sorted(self.waiting, key=lambda record: tick_of(record.start)):
            first = int(np.searchsorted(rows.times, tick_of(record.start) * self.describer.tick))
            if first < len(rows):
                raised += [*self.deviations.push(rows.take(slice(first))), *self._resume(record)]
                rows = rows.take(slice(first, None))
        return raised + self.deviations.push(rows)

    def _resume(self, record: Incident) -> list[Deviation]:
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
                tracked.deviations += self.deviations.resume(
                    column, entry.statistic == "scatter", sign, start, seen
                )
        # this model does not watch its sensors, so it ends where it was last seen
        if not tracked.deviations:
            tracked.burst = seen
        self.open.append(tracked)
        return tracked.deviations

    def _add_burst(self, burst: Burst, rows: ScoredRows, background: Background) -> None:
        tracked = self._owner_of_burst(burst, background)
        if tracked is None:
            tracked = self._raise(
                max(burst.start, burst.raised - self.aftermath), burst.raised, burst.lead
            )
            tracked.tally = self.diagnosis.tally(tracked.start // self.describer.tick)
            tracked.before = self.bursts.before_a_joint_jump(burst, rows)
            tracked.bystanders = self.bursts.bystanders_of(burst, rows)
        tracked.burst = max(tracked.burst or burst.raised, burst.raised)
        if (
            tracked.tally
            and tracked.before is not None
            and burst.raised - tracked.raised <= self.aftermath
        ):
            missed = self.routines.at(burst.row, burst.raised)
            tracked.missed = {
                self.signals.columns[one.column]: one.words for one in missed
            } | tracked.missed
            self.bursts.add_to(tracked.tally, burst, rows, tracked.before, missed)
            tracked.suspects = set(np.flatnonzero(tracked.tally.shares >= SUSPECT_SHARE).tolist())
            tracked.main = set(np.flatnonzero(tracked.tally.involved).tolist()) - tracked.bystanders
            tracked.lead = int(tracked.tally.shares.argmax())
            tracked.main.add(tracked.lead)

    def _add_deviation(self, deviation: Deviation) -> None:
        tracked = self._owner_of_deviation(deviation)
        if tracked is None:
            tracked = self._raise(deviation.start, deviation.raised, deviation.column)
            total = sum(suspect.weight for suspect in deviation.suspects)
            tracked.suspects = {suspect.sensor for suspect in deviation.suspects}
            tracked.main = {
                one.sensor for one in deviation.suspects if one.weight >= LEAST_SHARE * total
            }
        elif (
            not tracked.resumed and not tracked.deviations and deviation.start < tracked.start - DAY
        ):
            tracked.start = deviation.start  # it is wear, and crept up before it burst
        tracked.deviations.append(deviation)

    def _raise(self, start: int, time: int, column: int) -> OpenIncident:
        self.open.append(
            OpenIncident(short_id(start, time, self.signals.columns[column]), start, time)
        )
        self.open[-1].lead = int(self.signals.owners[column])
        return self.open[-1]

    def _owner_of_burst(self, burst: Burst, background: Background) -> OpenIncident | None:
        """Find the incident to which a burst belongs, unless it is news.

        One that comes out of a calm deviation is.
        """
        sensors = set(self.signals.owners[burst.main].tolist())
        # Evidence that is building up shows that the sensor has not been well in between.
        is_unwell = background.at(np.array([burst.raised])).is_suspect[0, burst.lead]
        for tracked in reversed(self.open):
            age, last = burst.raised - tracked.raised, tracked.burst or tracked.raised
            pause = burst.raised - last
            length = max(
                last - tracked.raised, LONGEST_LULL if is_unwell and not tracked.deviations else 0
            )
            is_repeat = tracked.main & sensors and self.pace.is_repeat(pause, length)
            has_spread = tracked.suspects & sensors and pause <= self.aftermath
            is_own = age >= 0 and (age <= self.aftermath or is_repeat or has_spread)
            if is_own and not self._is_closed_to(tracked, burst.start):
                return tracked
        return None

    def _owner_of_deviation(self, deviation: Deviation) -> OpenIncident | None:
        sensor, time = deviation.suspects[0].sensor, deviation.raised
        for tracked in sorted(
            self.open, key=lambda tracked: (sensor in tracked.bystanders, not tracked.resumed)
        ):
            own = tracked.main | {self.signals.owners[one.column] for one in tracked.deviations}
            # A fault takes a while to show in all the sensors that it was first seen in.
            is_own = sensor in own or (sensor in tracked.suspects and time - tracked.raised <= DAY)
            # wear is no part of a later fault that it happened to show in
            if deviation.start < tracked.start - DAY:
                is_own = sensor == tracked.lead
            pause, length = deviation.start - tracked.seen, tracked.seen - tracked.start
            is_soon = tracked.deviations or self.pace.is_repeat(pause, length)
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
        last = max(
            [tracked.burst or tracked.raised, *(one.ended or time for one in tracked.deviations)]
        )
        length, is_output = tracked.seen - tracked.start, self.deviations.evidence.is_output
        is_loss = length >= self.describer.lasting and any(
            is_output[one.column] for one in tracked.deviations
        )
        return self.pace.is_repeat(
            time - last, max(length, LONGEST_CALM if is_loss else LONGEST_LULL)
        )

    def _describe(self, tracked: OpenIncident) -> Incident:
        assert self.now is not None
        ended = (
            all(one.ended for one in tracked.deviations)
            and self.now - tracked.seen > self.aftermath
        )
        return self.describer.describe(tracked, ended, self.deviations.days)
