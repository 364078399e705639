"""Decide what becomes of each arriving row. Rows from a source, a file and a request all pass here.

new        it is later than all stored rows
late       it is earlier than the newest, and its time is not stored
corrected  its time is stored, with other values or fewer
repeated   it is stored as it is
early      it leaps further ahead than time has passed. It waits until later rows bear it out,
           or take its place
refused    its date cannot be right
dropped    it lies in the period of the user's own files, which it cannot join
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sensorgraph.core.readings import Readings, concatenate, in_time_order
from sensorgraph.core.stretches import last_true
from sensorgraph.core.time import EARLIEST, now
from sensorgraph.core.types import Array
from sensorgraph.reading.wrong_dates import (
    CONFIRMING_ROWS,
    FAR,
    VERY_FAR,
    confirmed,
    has_leapt_into_the_future,
    is_stray,
    longest_step,
)

# an early row comes to one of them later
OUTCOMES = ("new", "late", "corrected", "repeated", "refused", "dropped")
PAST = ("late", "corrected", "repeated", "dropped")
MOST_EARLY = 1000  # rows that wait; the furthest of any more are refused
ROOM = 0.75  # of a step. An early row that lies nearer to another has no place of its own


@dataclass(frozen=True)
class EarlyRows:
    rows: Readings  # sorted
    is_doubted: Array  # [rows] earlier rows have come since, so it bears out no other


@dataclass(frozen=True)
class Position:
    """Where an asset's rows stand. The times are ticks."""

    first: int | None = None
    newest: int | None = None
    exported: int | None = None  # the end of the user's own files
    quiet: int | None = None  # microseconds since rows last came, by our clock
    step: int | None = None
    early: EarlyRows | None = None


@dataclass(frozen=True)
class Intake:
    outcomes: Array  # [given rows]
    new: Readings  # sorted, with the early rows that they bear out
    past: Readings  # the late and the corrected, each whole
    early: EarlyRows | None
    counts: Counter[str]  # by outcome, with the early rows that were settled
    first_refused: int | None
    newest_before: int | None
    taken_until: int | None  # the last given row that neither waits nor was refused


def judge(
    given: Readings, position: Position, stored: Callable[[int, int], Readings | None]
) -> Intake:
    """Judge some rows with times. `stored` looks up the rows of a period."""
    rows, outcomes, of_given = each_time_once(given)
    step = max(position.step or 0, rows.evident_interval or 0)
    own = np.full(len(rows), "new", object)
    own[rows.clock <= _or_earliest(position.newest)] = "late"
    own[rows.clock <= _or_earliest(position.exported)] = "dropped"
    own[_is_before_its_time(rows.clock, position.first)] = "refused"

    past, is_late, is_ahead = rows.take(slice(0)), own == "late", own == "new"
    if is_late.any():
        late = rows.take(is_late)
        past, own[is_late] = _against_stored(late, stored(int(late.clock[0]), int(late.clock[-1])))
    ahead = _Ahead(rows.take(is_ahead), position, step)
    own[is_ahead] = ahead.outcomes

    # A time's further rows share its refusal.
    takes_own = (outcomes == "") | np.isin(own[of_given], ("refused", "dropped"))
    outcomes = np.where(takes_own, own[of_given], outcomes)
    counts = Counter(outcomes[outcomes != "early"].tolist()) + ahead.settled
    refused = [*rows.clock[own == "refused"].tolist(), *ahead.refused]
    taken = rows.clock[(own != "early") & (own != "refused")][-1:].tolist()
    times = next(iter(refused), None), position.newest, next(iter(taken), None)
    return Intake(outcomes, ahead.new, past, ahead.early, counts, *times)


class _Ahead:
    """Judges the rows that are later than the newest, and the early ones that were waiting."""

    def __init__(self, rows: Readings, position: Position, step: int) -> None:
        self.position, self.step, self.longest = position, step, longest_step(step)
        self.settled, self.refused = Counter[str](), list[int]()
        self.waiting = EarlyRows(rows.take(slice(0)), np.zeros(0, bool))
        if waiting := position.early:  # one whose time has come again with other values gives way
            is_replaced = _against_stored(waiting.rows, rows)[1] == "corrected"
            self._refuse(waiting.rows.clock[is_replaced].tolist())
            self.waiting = EarlyRows(
                waiting.rows.take(~is_replaced), waiting.is_doubted[~is_replaced]
            )
        following, possible = self._following_and_possible(rows)
        reached = self._reached(rows.clock[:following], rows.clock[following:possible])

        self.outcomes = np.where(rows.clock <= reached, "new", "early").astype(object)
        self.outcomes[possible:] = "refused"
        self.new, early = rows.take(self.outcomes == "new"), rows.take(self.outcomes == "early")
        self.early: EarlyRows | None = None
        if len(early) or position.early:
            self._settle(early, reached)

    def _following_and_possible(self, rows: Readings) -> tuple[int, int]:
        """Count the rows that follow on without an unexplained leap, and those before a leap into
        the future.
        """
        newest, quiet, clock = self.position.newest, self.position.quiet, rows.clock
        leaps = np.diff(clock, prepend=newest or 0) > self.longest
        if newest is not None and quiet is not None:
            leaps &= clock > newest + quiet + self.longest
        if rows.utc:  # a row that is dated now has not leapt, however long ago the last one was
            leaps &= np.abs(clock - now()) > self.longest
        if not leaps.any():
            return len(rows), len(rows)
        is_future = has_leapt_into_the_future(clock, leaps, rows.utc)
        # nothing tells how long an asset's first rows were in coming
        leaps[0] &= is_future[0] or quiet is not None
        return int(np.argmax([*(leaps | is_future), True])), int((~is_future).sum())

    def _reached(self, following: Array, leaping: Array) -> int:
        """Return the newest time that is believed."""
        reached = max([_or_earliest(self.position.newest), *following[-1:].tolist()])
        waiting = self.waiting
        if not len(leaping):
            return reached
        # a source gives a waiting row again and again
        witnesses = np.setdiff1d(leaping, waiting.rows.clock)
        if not len(following):
            witnesses = np.union1d(witnesses, waiting.rows.clock[~waiting.is_doubted])
        return max([reached, *witnesses[: confirmed(witnesses, self.longest)][-1:].tolist()])

    def _settle(self, early: Readings, reached: int) -> None:
        """Take or refuse the waiting rows whose time has come, and add the `early` ones to the
        rest.
        """
        waiting, is_doubted, taken = self.waiting.rows, self.waiting.is_doubted, self.new
        is_due = waiting.clock <= reached + self.step
        others = np.append(_or_earliest(self.position.newest), taken.clock)
        # a model that resamples has a longer step than its rows
        room = ROOM * np.diff(others).min(initial=self.step)
        for row in np.flatnonzero(is_due).tolist():
            time = int(waiting.clock[row])
            distance = np.abs(others - time).min()
            if distance and (distance >= room or (time <= reached and not is_doubted[row])):
                self.new = in_time_order(concatenate([self.new, waiting.take(slice(row, row + 1))]))
                self.settled["new"] += 1
            elif not distance:
                self.settled["repeated"] += 1
            else:
                self._refuse([time])

        is_again = np.isin(early.clock, waiting.clock)
        self.settled["repeated"] += int(is_again.sum())
        rows = concatenate([waiting.take(~is_due), early.take(~is_again)])
        is_doubted = np.append(
            is_doubted[~is_due] | bool(len(self.new)), np.zeros((~is_again).sum(), bool)
        )
        order = np.argsort(rows.clock)
        self._refuse(rows.clock[order[MOST_EARLY:]].tolist())
        self.early = (
            EarlyRows(rows.take(order[:MOST_EARLY]), is_doubted[order[:MOST_EARLY]])
            if len(rows)
            else None
        )

    def _refuse(self, times: list[int]) -> None:
        self.refused += times
        self.settled["refused"] += len(times)


def _or_earliest(tick: int | None) -> int:
    return EARLIEST if tick is None else tick


def _is_before_its_time(clock: Array, first: int | None) -> Array:
    """Return a mask of the sorted times that are too long before the asset's first row."""
    if first is None:
        return is_stray(clock) & (clock < np.median(clock))
    is_absurd, is_far = clock < first - VERY_FAR, clock < first - FAR
    return is_absurd if (is_far & ~is_absurd).sum() >= CONFIRMING_ROWS else is_far


def each_time_once(given: Readings) -> tuple[Readings, Array, Array]:
    """Sort rows, and merge those of one time. A later reading takes the place of an earlier one.

    Also returns, for each given row, its outcome if it is not the first of its time, and its place
    among the merged.
    """
    outcomes = np.full(len(given), "", object)
    if (np.diff(given.clock) > 0).all():
        return given, outcomes, np.arange(len(given))
    order = np.argsort(given.clock, kind="stable")
    rows = given.take(order)
    is_first = np.diff(rows.clock, prepend=rows.clock[0] - 1) > 0
    values = np.take_along_axis(
        rows.values, last_true(~np.isnan(rows.values) | is_first[:, None]), 0
    )
    further = np.flatnonzero(~is_first)
    outcomes[order[further]] = np.where(
        _differ(values[further], values[further - 1]), "corrected", "repeated"
    )
    merged = replace(rows, values=values).take(np.append(is_first[1:], True))
    return merged, outcomes, np.searchsorted(merged.clock, given.clock)


def _against_stored(rows: Readings, stored: Readings | None) -> tuple[Readings, Array]:
    """Return those of some sorted rows that add to the stored ones, with the stored cells, and each
    row's outcome.
    """
    outcomes = np.full(len(rows), "late", object)
    if stored is None or not (is_known := np.isin(rows.clock, stored.clock)).any():
        return rows, outcomes
    both = concatenate([rows, stored.take(np.searchsorted(stored.clock, rows.clock[is_known]))])
    whole, before = both.take(np.arange(len(rows))), both.take(slice(len(rows), None))
    whole.values[is_known] = np.where(
        np.isnan(whole.values[is_known]), before.values, whole.values[is_known]
    )
    if whole.labels is not None and rows.labels is None:
        whole.labels[is_known] = before.labels
    outcomes[is_known] = np.where(
        _differ(whole.values[is_known], before.values), "corrected", "repeated"
    )
    return whole.take(outcomes != "repeated"), outcomes


def _differ(one: Array, other: Array) -> Array:
    """Compare rows in float32, as the same reading may come as that by one path and as text by
    another.
    """
    with np.errstate(over="ignore"):
        one, other = one.astype(np.float32), other.astype(np.float32)
    return np.asarray(((one != other) & ~(np.isnan(one) & np.isnan(other))).any(1))
