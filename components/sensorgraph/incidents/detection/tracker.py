"""Gather bursts and shifts into incidents, one for each cause. However the rows are chunked, they are the same.

A burst of evidence opens a sudden incident, or joins one. If its sensors still weigh on the score a day later, it has
become a lasting one. Wear has no burst, and opens a lasting incident when it has strayed far enough from the reference.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sensorgraph.calibration.blocks import Blocks
from sensorgraph.core.scores import Scores
from sensorgraph.core.stretches import last_true, runs
from sensorgraph.core.time import tick_of
from sensorgraph.core.types import Array
from sensorgraph.incidents.detection.causes import Causes
from sensorgraph.incidents.detection.diagnosis import Diagnosis
from sensorgraph.incidents.detection.new_evidence import NewEvidence
from sensorgraph.incidents.detection.open_incident import Describer, OpenIncident
from sensorgraph.incidents.detection.shifts import LOADED, STILL_LOADED, Shifts
from sensorgraph.incidents.incident import Incident, short_id
from sensorgraph.preparation.prepare import Preparation
from sensorgraph.preparation.reference import Reference
from sensorgraph.preparation.timing.pace import BLOCKS

# In blocks. Longer ones tell a person less often, and hide more second faults behind a first.
AFTERMATH = 2  # a burst this soon after another belongs to it, whatever leads it
REPEAT = 6  # and this soon, if one of the same sensors leads it
MAY_LAST = 4  # from here on, rows that do not alarm are `shifted`
# A change is never wholly taken out. So the bar rises while it lasts, most for its sensors and their neighbours.
DURING_A_CHANGE, BESIDE_A_CHANGE = 1.15, 1.5
RISING = 0.5  # of the bar; an incident starts where its evidence passed this
WILD = 1000  # times a sensor's range; such a reading is no measurement


@dataclass(frozen=True)
class ScoredRows:
    """Consecutive rows, as the scorer has them. The arrays are [rows, columns], but for the last."""

    scores: Scores
    errors: Array  # with a third axis of channels
    parts: Array
    scaled: Array  # clipped, and without gaps
    unclipped: Array
    uncertainty: Array  # see `Scaling.push`
    onsets: Array  # [rows, sensors]

    def take(self, rows: Array | slice) -> "ScoredRows":
        return ScoredRows(self.scores.take(rows), *(array[rows] for array in list(vars(self).values())[1:]))


class IncidentTracker:
    def __init__(
        self, preparation: Preparation, news: NewEvidence, diagnosis: Diagnosis, causes: Causes | None, kept: int | None
    ) -> None:
        self.signals, self.pace = preparation.signals, preparation.pace
        self.news, self.diagnosis, self.causes = news, diagnosis, causes
        reference = preparation.reference or Reference.of_scaler(self.signals, preparation.scaler)
        self.shifts, self.blocks = Shifts(reference), Blocks(self.pace.block)
        self.describer = Describer(preparation, reference, diagnosis)
        self.open: list[OpenIncident] = []  # with those that have ended, and could yet be repeated
        self.closed: deque[Incident] = deque(maxlen=kept)
        self.row = 0  # counts the rows watched, and those that a break has skipped
        self.first_tick: int | None = None
        self.last_tick: int | None = None
        self.broken_at: int | None = None
        self.rising_since: int | None = None
        self.bars = np.ones(len(self.signals.columns))  # for a burst that each column leads
        self.changed = False  # whether the rows show a lasting change

    def resume(self, incidents: Sequence[Incident]) -> None:
        """Go on following these lasting incidents, which were raised earlier."""
        for record in incidents:
            names = [entry.sensor for entry in record.sensors]
            columns = [column for column, name in enumerate(self.signals.columns) if name in names]
            start, raised, seen = map(tick_of, (record.start, record.raised, record.seen))
            tally = self.diagnosis.tally(start)
            tracked = OpenIncident(record.id, start, raised, seen, tally, 0, 0, lasting=True, resumed=record)
            self.open.append(replace(tracked, columns=columns))

    def interrupt(self) -> None:
        self.news.reset()
        self.rising_since, self.broken_at = None, self.last_tick

    def push(self, seen: ScoredRows) -> Array:
        """Update the incidents with some rows, and return whether a lasting one shows in each."""
        clock = seen.scores.clock
        if self.first_tick is None:
            self._begin(int(clock[0]), seen.scores.timed)
        step = self.pace.ticks(1) if seen.scores.timed else 1
        self._skip_to(int(clock[0]), int(clock[-1]), step)
        strength, leads, parts = self.news.push(seen.errors, seen.parts, seen.scaled)
        starts, changed = self._rising_since(strength, clock), np.zeros(len(clock), bool)
        for part, block in self.blocks.split(np.stack([seen.scaled, seen.parts / self.news.slow.high], 1)):
            for first, end in part.start + runs(strength[part] > self.bars[leads[part]]):
                row, burst = self.row + first - part.start, slice(first, end)
                tracked = self._owner(row, int(leads[first])) or self._raise(int(starts[first]), int(clock[first]), row)
                self._add(tracked, seen.take(burst), parts[burst], row + end - first - 1)
            changed[part] = self.changed
            self.row += part.stop - part.start
            if block is not None:
                tick = int(clock[part.stop - 1])
                day_ticks = self.pace.window * step
                self.shifts.push(block[:, 0], block[:, 1], seen.uncertainty[part.stop - 1], tick, day_ticks)
                self._take_stock(tick, day_ticks, np.isnan(seen.unclipped[part.stop - 1]))
        return changed

    def incidents(self) -> list[Incident]:
        return [] if self.first_tick is None else [*self.closed, *map(self._describe, self.open)]

    def _begin(self, tick: int, timed: bool) -> None:
        """Start at the first row, and drop the resumed incidents that are on another clock."""
        self.first_tick = tick
        self.open = [one for one in self.open if one.resumed and one.resumed.is_timed == timed]
        self.changed = any(tracked.start <= tick for tracked in self.open)

    def _skip_to(self, first: int, last: int, step: int) -> None:
        """Let the time of a break pass. Only a lasting change outlives a long one."""
        if self.broken_at is not None:
            rows = max((first - self.broken_at) // step - 1, 0)
            self.row += rows
            for tracked in self.open:
                tracked.seen_row += rows * tracked.lasting
        self.last_tick, self.broken_at = last, None

    def _rising_since(self, strength: Array, clock: Array) -> Array:
        low = last_true(strength <= RISING)
        since = clock[(low + 1).clip(max=len(clock) - 1)]
        if self.rising_since is not None:
            since[low < 0] = self.rising_since
        self.rising_since = int(since[-1]) if strength[-1] > RISING else None
        return np.asarray(since)

    def _owner(self, row: int, lead: int) -> OpenIncident | None:
        """Find the incident to which a burst belongs, if it is not news."""
        block = self.pace.block
        for tracked in sorted(self.open, key=lambda tracked: -tracked.burst_row):
            if row - tracked.burst_row <= AFTERMATH * block and not tracked.lasting:
                return tracked
        for tracked in reversed(self.open):
            if tracked.lasting:
                # It takes a while before a change is taken out of the errors.
                if row - tracked.raised_row <= BLOCKS * block and self.shifts.neighbours(tracked.columns)[lead]:
                    return tracked
            elif row - tracked.seen_row <= REPEAT * block and tracked.tally.involved[self.signals.owners[lead]]:
                return tracked
        return None

    def _raise(self, start: int, tick: int, row: int) -> OpenIncident:
        name = short_id(start, tick, len(self.open))
        self.open.append(OpenIncident(name, start, tick, tick, self.diagnosis.tally(start), row, row))
        return self.open[-1]

    def _add(self, tracked: OpenIncident, burst: ScoredRows, parts: Array, last_row: int) -> None:
        contribution = parts - self.news.slow.usual
        if self.causes:
            values = np.where(np.isnan(burst.unclipped), burst.scaled, burst.unclipped)
            contribution = self.causes.weighed(contribution, values)
        rows = replace(burst.scores, contribution=self.signals.by_sensor(contribution))
        deviations = self.diagnosis.relations.squared_deviations(burst.unclipped)
        tracked.tally.add(
            rows, slice(0, len(rows)), burst.onsets, deviations, np.nan_to_num(np.abs(rows.observed - rows.expected))
        )
        tracked.seen, tracked.seen_row, tracked.burst_row = max(tracked.seen, int(rows.clock[-1])), last_row, last_row
        tracked.garbled |= not tracked.lasting and bool((np.abs(burst.unclipped) > WILD).any())

    def _take_stock(self, tick: int, day_ticks: int, missing: Array) -> None:
        """Open, update and close incidents at the end of a block."""
        astray = self.shifts.astray([column for tracked in self.open for column in tracked.columns])
        self.changed = False
        for tracked in self.open:
            if not tracked.lasting:
                self.changed |= self._follow_sudden(tracked, tick, day_ticks)
        for column in astray or self._most_loaded():
            tracked = self._owner_of_shift(column) or self._raise_lasting([column, *astray], tick, day_ticks)
            tracked.columns += [column] * (column not in tracked.columns)
        for tracked in self.open:
            if tracked.lasting:
                self.changed |= self._follow_lasting(tracked, astray, tick, missing)

        for tracked in list(self.open):
            if self.row - tracked.seen_row > (BLOCKS if tracked.lasting else REPEAT) * self.pace.block:
                self.open.remove(tracked)
                self.closed.append(self._describe(tracked))
        strayed = [column for tracked in self.open for column in tracked.columns]
        self.bars = np.where(self.shifts.neighbours(strayed), BESIDE_A_CHANGE, DURING_A_CHANGE if strayed else 1)

    def _follow_sudden(self, tracked: OpenIncident, tick: int, day_ticks: int) -> bool:
        """Update a sudden incident, and return whether it is still active and old enough to last."""
        involved = tracked.tally.involved[self.signals.owners]
        of_others = [column for other in self.open if other.lasting for column in other.columns]
        held = np.flatnonzero(self.shifts.held() & involved & ~self.shifts.neighbours(of_others)).tolist()
        if not self._has_ended(tracked) and (held or self.row - tracked.burst_row <= self.pace.block / 10):
            tracked.seen, tracked.seen_row = tick, self.row
            tracked.held_blocks += bool(held)
        if held and self.row - tracked.raised_row >= self.pace.window and tracked.held_blocks > BLOCKS / 2:
            tracked.lasting, tracked.columns = True, tracked.columns or held
            onset = self.shifts.onset(tracked.columns)
            if onset is not None and tick - onset > 3 * day_ticks:  # it is wear, and crept up before it burst
                tracked.start = min(tracked.start, onset)
        return bool(held) and tracked.held_blocks >= MAY_LAST and tracked.seen_row == self.row

    def _most_loaded(self) -> list[int]:
        """Find a change that the detector sees, and the reference does not."""
        loaded = self.shifts.loaded(LOADED) & self.shifts.held()
        return [int(np.where(loaded, self.shifts.loads.sum(0), 0).argmax())] if loaded.any() else []

    def _owner_of_shift(self, column: int) -> OpenIncident | None:
        for tracked in self.open:
            if column in tracked.columns:
                return tracked
        for tracked in self.open:
            if tracked.lasting:
                just_raised = not tracked.resumed and self.row - tracked.raised_row <= self.pace.window
                if just_raised or self.shifts.neighbours(tracked.columns)[column]:
                    return tracked
            elif tracked.held_blocks > BLOCKS / 4 and not self._has_ended(tracked):
                return tracked
        return None

    def _raise_lasting(self, suspects: list[int], tick: int, day_ticks: int) -> OpenIncident:
        assert self.first_tick is not None
        onset = self.shifts.onset(list(dict.fromkeys(suspects))) or self.first_tick
        tracked = self._raise(max(min(onset, tick - day_ticks // 2), self.first_tick), tick, self.row)
        tracked.lasting = True
        return tracked

    def _follow_lasting(self, tracked: OpenIncident, astray: dict[int, float], tick: int, missing: Array) -> bool:
        """Update a lasting incident, and return whether it is still active."""
        if tracked.resumed and tick < tick_of(tracked.resumed.start):
            tracked.seen_row = self.row
            return False
        own = [column for column in astray if column in tracked.columns]
        loaded = [column for column in tracked.columns if self.shifts.loaded(STILL_LOADED)[column]]
        # Until a day has been watched, or while its sensors are dead, nothing says that it is over.
        unknown = not self.shifts.whole or tick <= tracked.seen or missing[tracked.columns].any()
        if not (own or loaded or unknown):
            return False
        tracked.seen_row = self.row
        if own or loaded:
            tracked.seen = max(tracked.seen, tick)
        if (own or loaded) and (self.shifts.whole or not tracked.resumed):
            severity = astray[own[0]] if own else float(np.median(self.shifts.loads[:, loaded[0]]) / LOADED)
            tracked.snapshot(self.shifts.today, own or loaded, severity)
        return True

    def _has_ended(self, tracked: OpenIncident) -> bool:
        return self.row - tracked.seen_row > (BLOCKS if tracked.lasting else AFTERMATH) * self.pace.block

    def _describe(self, tracked: OpenIncident) -> Incident:
        return self.describer.describe(tracked, self._has_ended(tracked), self.shifts.days)
