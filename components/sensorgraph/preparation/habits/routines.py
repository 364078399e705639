"""Find routines: jumps that come at the same place in the calendar, such as a nightly job's or a shift's."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import lgamma, log

import numpy as np

from sensorgraph.core.arrays import column_quantiles, thinned
from sensorgraph.core.stretches import RECURRENCE
from sensorgraph.core.time import DAY, HOUR, SECOND
from sensorgraph.core.types import Array
from sensorgraph.preparation.expectation.expectation import History
from sensorgraph.preparation.expectation.habit_sources import Profile
from sensorgraph.preparation.timing.calendar import LENGTHS, OUTSIDE, Calendar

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
        ages = {(position - jump.position) % calendar.length: jump for jump in self.jumps if jump.size * sign > 0}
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
    """Find the routines of each cycle, the shortest first. Return them, and the scaled rows without them."""
    step, routines = history.step, list[Routine]()
    phase = np.angle(np.exp(2j * np.pi * (thinned(history.times, MOST_SLOTS) % step) / step).mean()) / (2 * np.pi)
    shift, jumps = round((0.5 - phase) * step), None
    for cycle, length in LENGTHS.items():
        if length < 2 * step or history.times[-1] - history.times[0] < (RECURRENCE - 1) * 0.9 * length:
            continue
        jumps = jumps or _jumps(history)
        if found := list(_in_cycle(history, Calendar(cycle, zone, shift), jumps)):
            history, jumps = replace(history, scaled=history.scaled - _scaled_levels(found, history)), None
            routines += [_without_corrections(routine, routines) for routine in found]
    return routines, history.scaled


def _without_corrections(routine: Routine, shorter: Sequence[Routine]) -> Routine:
    """Keep quiet about jumps that only correct a shorter cycle's, as for a job that is a little smaller on Sundays."""
    known = [jump for other in shorter if other.profile.target == routine.profile.target for jump in other.jumps]

    def corrects(jump: Jump, other: Jump) -> bool:
        return abs(jump.size) < abs(other.size) / 2 and abs(jump.position % DAY - other.position % DAY) < HOUR

    return replace(routine, jumps=[jump for jump in routine.jumps if not any(corrects(jump, one) for one in known)])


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
    least = np.maximum(JUMP * column_quantiles(np.abs(scaled[sample] - scaled[sample - 1]), 0.8), LEAST_JUMP)
    jumps = []
    for first in range(0, scaled.shape[1], 16):  # a few columns at once stay in the cache
        steps = np.diff(scaled[:, first : first + 16], axis=0, prepend=scaled[:1, first : first + 16]).T * follows
        for own, size in zip(steps, least[first:]):
            jumps.append((np.flatnonzero(own > size), np.flatnonzero(own < -size)))
    return jumps


def _follows(history: History) -> Array:
    """Return a mask of the rows that come one step after another."""
    return np.append(False, np.diff(history.times) < 1.5 * history.step)


def _in_cycle(history: History, calendar: Calendar, jumps: Sequence[tuple[Array, Array]]) -> Iterator[Routine]:
    widths = [history.step, 10 * SECOND, 60 * SECOND, 300 * SECOND]
    width = next(width for width in widths if width >= history.step and calendar.length / width <= MOST_SLOTS)
    slots, (turns, positions) = -(-calendar.length // width), calendar.place(history.times)
    counted = np.flatnonzero(_follows(history) & (positions != OUTSIDE))
    slot_of = np.full(len(positions), -1)
    slot_of[counted] = positions[counted] // width

    def in_how_many_turns(rows: Array, slack: int = 0) -> Array:
        rows = rows[slot_of[rows] >= 0]
        cells = (turns[rows] * slots + slot_of[rows])[:, None] + np.arange(-slack, slack + 1)
        return np.bincount(np.unique(cells) % slots, minlength=slots)

    visits = in_how_many_turns(counted)
    needed = np.maximum(KEPT * visits, RECURRENCE)
    for column, both in enumerate(jumps):
        timely: list[tuple[int, int, int]] = []
        for sign, rows in zip((1, -1), both):
            if len(rows) < RECURRENCE:
                continue
            exact, near = in_how_many_turns(rows), np.minimum(in_how_many_turns(rows, slack=1), visits)
            is_peak = (exact > np.roll(exact, 1)) & (exact >= np.roll(exact, -1))
            overall = 3 * (exact[near < needed].sum() + 0.1) / max(visits[near < needed].sum(), 1)
            for slot in np.flatnonzero((near >= needed) & is_peak).tolist():
                rate = min(max(overall, _rate_on_other_days(near, visits, slot, DAY // width)), 1)
                if _log_chance(near[slot], visits[slot], rate) < log(CHANCE / (2 * slots * len(jumps))):
                    timely.append((slot, sign, int(near[slot])))
        if timely:
            steps = np.diff(history.scaled[:, column], prepend=np.float32(0))[counted] * history.span[column]
            sizes = np.bincount(slot_of[counted], steps, slots) / visits.clip(1)
            has_jumped = in_how_many_turns(np.concatenate(both)) > 0
            yield _routine(history.columns[column], calendar, width, sizes, has_jumped, timely, visits)


def _rate_on_other_days(jumps: Array, visits: Array, slot: int, day: int) -> float:
    """Return how often there is a jump at a slot's time of day, on a typical other day of its cycle."""
    others = (slot + day * np.arange(1, len(jumps) // max(day, 1))) % len(jumps)
    return float(np.median(jumps[others] / visits[others].clip(1))) if len(others) else 0


def _log_chance(seen: int, turns: int, rate: float) -> float:
    """Bound the chance of at least this many jumps in that many turns."""
    return lgamma(turns + 1) - lgamma(seen + 1) - lgamma(turns - seen + 1) + seen * log(rate)


def _routine(
    target: str,
    calendar: Calendar,
    width: int,
    sizes: Array,
    has_jumped: Array,
    timely: list[tuple[int, int, int]],
    visits: Array,
) -> Routine:
    """Add up each slot's mean step, where the column has jumped at or soon after a timely jump."""
    slots, is_soon = len(sizes), np.zeros(len(sizes), bool)
    for slot, _, _ in timely:
        is_soon[np.arange(slot - 1, slot + 2 + min(LONGEST, calendar.length // 4) // width) % slots] = True
    edges = np.flatnonzero(is_soon & has_jumped)
    knots = np.concatenate([[-1], (edges[:, None] * width + [-1, 0]).ravel(), [calendar.length]])
    levels = np.append(0, np.cumsum(sizes[edges])).repeat(2)
    levels -= levels[-1] * knots / calendar.length  # it must end where it began
    levels -= np.median(np.interp(np.arange(slots) * width, knots, levels)) if calendar.cycle != "workday" else 0
    jumps = [
        Jump(
            slot * width,
            sign * float((sign * sizes[np.arange(slot - 1, slot + 2) % slots]).clip(0).sum()),
            seen,
            int(visits[slot]),
        )
        for slot, sign, seen in sorted(timely)
    ]
    return Routine(Profile(target, calendar, knots.tolist(), levels.tolist()), jumps)
