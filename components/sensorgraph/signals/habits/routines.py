"""Find routines: jumps that come at the same place in the calendar, such as a nightly job's or a
shift's.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import lgamma, log

import numpy as np

from sensorgraph.core.arrays import column_quantiles, thinned
from sensorgraph.core.stretches import RECURRENCE
from sensorgraph.core.time import DAY, HOUR, SECOND
from sensorgraph.core.types import Array
from sensorgraph.signals.habit_sources import Profile
from sensorgraph.signals.history import History
from sensorgraph.signals.timing.calendar import LENGTHS, OUTSIDE, Calendar

JUMP = 3.0  # times the step that four in five stay under
LEAST_JUMP = 0.02  # of a column's range
KEPT = 0.8  # of the turns, in which a jump must come
CHANCE = 1e-3  # that a history without routines shows one in a cycle
MOST_SLOTS = 11_000  # in a cycle; a week of minutes
LONGEST = 6 * HOUR  # from a jump that keeps its time to one that does not, such as a job's end


@dataclass(frozen=True)
class Jump:
    position: int
    size: float  # in the column's own units
    seen: int  # in how many turns
    turns: int


@dataclass(frozen=True)
class Routine:
    """What one column does in one cycle of the calendar."""

    profile: Profile
    jumps: Sequence[Jump]  # those that keep their time

    def last_jump(self, time: int, sign: float, within: int) -> Jump | None:
        """Return the latest jump in one direction at or before a time, if it is recent enough."""
        calendar = self.profile.calendar
        position = calendar.place(np.array([time]))[1][0]
        ages = {
            (position - jump.position) % calendar.length: jump
            for jump in self.jumps
            if jump.size * sign > 0
        }
        return ages[min(ages)] if ages and min(ages) <= within else None

    def what(self, jump: Jump) -> str:
        """Say what a jump is, such as "rise at 06:00"."""
        return f"{'rise' if jump.size > 0 else 'fall'} {self.profile.calendar.name(jump.position)}"

    def how_often(self, jump: Jump) -> str:
        """Say how often a jump came, such as "on each of 21 days"."""
        share = "each" if jump.seen == jump.turns else str(jump.seen)
        turns = self.profile.calendar.turns
        return f"{'on' if turns.endswith('days') else 'in'} {share} of {jump.turns} {turns}"


def find_routines(history: History, zone: str | None) -> tuple[list[Routine], Array]:
    """Find the routines of each cycle, the shortest first.

    Return them, and the scaled rows without them.
    """
    step, routines = history.step, list[Routine]()
    shift, jumps = _to_mid_slot(history), None
    for cycle, length in LENGTHS.items():
        if (
            length < 2 * step
            or history.times[-1] - history.times[0] < (RECURRENCE - 1) * 0.9 * length
        ):
            continue
        jumps = jumps or _jumps(history)
        if found := list(_Slots(history, Calendar(cycle, zone, shift)).routines(jumps)):
            history = replace(history, scaled=history.scaled - _scaled_levels(found, history))
            jumps = None
            routines += [_without_corrections(routine, routines) for routine in found]
    return routines, history.scaled


def _to_mid_slot(history: History) -> int:
    """Return the shift that puts the rows, on average, in the middle of their slots."""
    angles = 2 * np.pi * (thinned(history.times, MOST_SLOTS) % history.step) / history.step
    return round((0.5 - float(np.angle(np.exp(1j * angles).mean())) / (2 * np.pi)) * history.step)


def _without_corrections(routine: Routine, shorter: Sequence[Routine]) -> Routine:
    """Keep quiet about jumps that only correct a shorter cycle's, as for a job that is a little
    smaller on Sundays.
    """
    known = [
        jump
        for other in shorter
        if other.profile.target == routine.profile.target
        for jump in other.jumps
    ]

    def corrects(jump: Jump, other: Jump) -> bool:
        return (
            abs(jump.size) < abs(other.size) / 2
            and abs(jump.position % DAY - other.position % DAY) < HOUR
        )

    return replace(
        routine,
        jumps=[jump for jump in routine.jumps if not any(corrects(jump, one) for one in known)],
    )


def _scaled_levels(routines: Sequence[Routine], history: History) -> Array:
    levels = np.zeros(history.scaled.shape, np.float32)
    for routine in routines:
        column = history.columns.index(routine.profile.target)
        levels[:, column] += routine.profile.at(history.times) / history.span[column]
    return levels


def _jumps(history: History) -> list[tuple[Array, Array]]:
    """For each column, list the rows at which it jumps up, and those at which it jumps down."""
    scaled, follows = history.scaled, _follows(history)
    sample = thinned(np.flatnonzero(follows), MOST_SLOTS)
    if not len(sample):
        return []
    least = np.maximum(
        JUMP * column_quantiles(np.abs(scaled[sample] - scaled[sample - 1]), 0.8), LEAST_JUMP
    )
    jumps = []
    for first in range(0, scaled.shape[1], 16):  # a few columns at once stay in the cache
        steps = (
            np.diff(scaled[:, first : first + 16], axis=0, prepend=scaled[:1, first : first + 16]).T
            * follows
        )
        for own, size in zip(steps, least[first:]):
            jumps.append((np.flatnonzero(own > size), np.flatnonzero(own < -size)))
    return jumps


def _follows(history: History) -> Array:
    """Return a mask of the rows that come one step after another."""
    return np.append(False, np.diff(history.times) < 1.5 * history.step)


class _Slots:
    """A history's rows, sorted into the slots of one cycle."""

    def __init__(self, history: History, calendar: Calendar) -> None:
        self.history, self.calendar = history, calendar
        widths = [history.step, 10 * SECOND, 60 * SECOND, 300 * SECOND]
        self.width = next(
            width
            for width in widths
            if width >= history.step and calendar.length / width <= MOST_SLOTS
        )
        self.count = -(-calendar.length // self.width)
        self.turn_of, positions = calendar.place(history.times)
        self.slot_of = np.where(
            _follows(history) & (positions != OUTSIDE), positions // self.width, -1
        )
        self.visits = self._turns_with(np.arange(len(positions)))

    def routines(self, jumps: Sequence[tuple[Array, Array]]) -> Iterator[Routine]:
        for column, (rises, falls) in enumerate(jumps):
            timely = {1: self._timely(rises, len(jumps)), -1: self._timely(falls, len(jumps))}
            if timely[1] or timely[-1]:
                yield self._routine(column, np.concatenate([rises, falls]), timely)

    def _turns_with(self, rows: Array, slack: int = 0) -> Array:
        """Count, for each slot, the turns that have one of these rows in it or within `slack` slots
        of it.
        """
        rows = rows[self.slot_of[rows] >= 0]
        cells = (self.turn_of[rows] * self.count + self.slot_of[rows])[:, None] + np.arange(
            -slack, slack + 1
        )
        return np.bincount(np.unique(cells) % self.count, minlength=self.count)

    def _timely(self, rows: Array, columns: int) -> dict[int, int]:
        """Find the slots at which these jumps come more often than chance explains, and in how many
        turns they did.
        """
        if len(rows) < RECURRENCE:
            return {}
        exact = self._turns_with(rows)
        near = np.minimum(self._turns_with(rows, slack=1), self.visits)
        is_usual = near >= np.maximum(KEPT * self.visits, RECURRENCE)
        is_peak = (exact > np.roll(exact, 1)) & (exact >= np.roll(exact, -1))
        # in any three slots
        elsewhere = 3 * (exact[~is_usual].sum() + 0.1) / max(self.visits[~is_usual].sum(), 1)
        timely = {}
        for slot in np.flatnonzero(is_usual & is_peak).tolist():
            rate = min(max(elsewhere, self._rate_on_other_days(near, slot)), 1)
            if _log_chance(near[slot], self.visits[slot], rate) < log(
                CHANCE / (2 * self.count * columns)
            ):
                timely[slot] = int(near[slot])
        return timely

    def _rate_on_other_days(self, jumps: Array, slot: int) -> float:
        """Return how often there is a jump at a slot's time of day, on a typical other day of the
        cycle.
        """
        day = max(DAY // self.width, 1)
        others = (slot + day * np.arange(1, self.count // day)) % self.count
        return float(np.median(jumps[others] / self.visits[others].clip(1))) if len(others) else 0

    def _routine(self, column: int, jumped: Array, timely: dict[int, dict[int, int]]) -> Routine:
        """Add up each slot's mean step, where the column has jumped at or soon after a timely
        jump.
        """
        history, counted = self.history, self.slot_of >= 0
        steps = np.diff(history.scaled[:, column], prepend=np.float32(0)) * history.span[column]
        sizes = np.bincount(self.slot_of[counted], steps[counted], self.count) / self.visits.clip(1)
        reach = min(LONGEST, self.calendar.length // 4) // self.width
        is_soon, jumps = np.zeros(self.count, bool), []
        for sign, slots in timely.items():
            for slot, seen in slots.items():
                is_soon[np.arange(slot - 1, slot + 2 + reach) % self.count] = True
                size = (
                    sign * (sign * sizes[np.arange(slot - 1, slot + 2) % self.count]).clip(0).sum()
                )
                jumps.append(Jump(slot * self.width, float(size), seen, int(self.visits[slot])))
        edges = np.flatnonzero(is_soon & (self._turns_with(jumped) > 0))
        profile = self._profile(history.columns[column], edges, sizes[edges])
        return Routine(profile, sorted(jumps, key=lambda jump: jump.position))

    def _profile(self, target: str, edges: Array, steps: Array) -> Profile:
        length = self.calendar.length
        knots = np.concatenate([[-1], (edges[:, None] * self.width + [-1, 0]).ravel(), [length]])
        levels = np.append(0, np.cumsum(steps)).repeat(2)
        levels -= levels[-1] * knots / length  # it must end where it began
        if self.calendar.cycle != "workday":  # there, zero is the weekend's level
            levels -= np.median(np.interp(np.arange(self.count) * self.width, knots, levels))
        return Profile(target, self.calendar, knots.tolist(), levels.tolist())


def _log_chance(seen: int, turns: int, rate: float) -> float:
    """Bound the chance of at least this many jumps in that many turns."""
    return lgamma(turns + 1) - lgamma(seen + 1) - lgamma(turns - seen + 1) + seen * log(rate)
