"""Recognise rows from a wrong clock. One of them could make every later row look late, for good."""

import logging

import numpy as np

from sensorgraph.core.errors import listed
from sensorgraph.core.readings import Readings
from sensorgraph.core.time import DAY, UNITS, now
from sensorgraph.core.types import Array

log = logging.getLogger("sensorgraph")

LEAP, LEAP_STEPS = 10 * UNITS["min"], 3  # a longer step from row to row is a leap
FURTHEST_ZONE = 14 * UNITS["h"]  # ahead of UTC
# A leap is believed once so many rows follow it without another, or so many in all. More keep true
# rows waiting longer.
CONFIRMING_ROWS, CONFIRMING_SPARSE_ROWS = 3, 10
FAR, VERY_FAR = 30 * DAY, 5 * 365 * DAY
# of a history's rows, that may be `VERY_FAR` from the rest and still be taken for strays
STRAY_SHARE = 0.01


def longest_step(usual: int | None) -> int:
    """Return the longest step that is no leap."""
    return max(LEAP, LEAP_STEPS * (usual or 0))


def is_future_timestamp(rows: Readings, after: int | None = None) -> Array:
    """Return a mask of a source's sorted rows, from the first that leaps into the future."""
    return has_leapt_into_the_future(
        rows.clock, np.diff(rows.clock, prepend=after or 0) > LEAP, rows.utc
    )


def has_leapt_into_the_future(clock: Array, leaps: Array, utc: bool) -> Array:
    """Return a mask of sorted times, from the first of the `leaps` to a time that no true clock
    shows yet.

    A clock that runs steadily ahead does not leap.
    """
    latest_possible = now() + LEAP + (0 if utc else FURTHEST_ZONE)
    return np.logical_or.accumulate(leaps & (clock > latest_possible))


def confirmed(clock: Array, longest: int) -> int:
    """Count how many of some sorted times are borne out by the rows that follow their leap."""
    if len(clock) >= CONFIRMING_SPARSE_ROWS and not (np.diff(clock) <= longest).any():
        return len(clock)
    edges = np.array([0, *(np.flatnonzero(np.diff(clock) > longest) + 1), len(clock)])
    return int(edges[1:][np.diff(edges) >= CONFIRMING_ROWS].max(initial=0))


def is_stray(clock: Array) -> Array:
    """Return a mask of the few times that lie far before or after all the others, such as in 1970
    or 2099.

    The present plays no part, so the same history always gives the same answer.
    """
    times, rows = np.sort(clock), len(clock)
    gaps, before = np.diff(times), np.arange(1, rows)
    if rows <= 2 * CONFIRMING_ROWS:
        return np.zeros(rows, bool)
    beyond = np.minimum(before, rows - before)
    is_lone = (gaps > max(FAR, CONFIRMING_SPARSE_ROWS * np.median(gaps))) & (
        beyond < CONFIRMING_ROWS
    )
    cuts = before[is_lone | ((gaps > VERY_FAR) & (beyond <= STRAY_SHARE * rows))]
    first, end = cuts[2 * cuts < rows].max(initial=0), cuts[2 * cuts >= rows].min(initial=rows)
    return np.asarray((clock < times[first]) | (clock > times[end - 1]))


def without_strays(history: Readings) -> Readings:
    """Leave out a history's stray rows, with a warning."""
    if history.time is None or not (strays := is_stray(history.clock)).any():
        return history
    dates = listed(map(history.moment, history.clock[strays]), 3)
    log.warning(
        "%s: left out for lying far from all other rows: %s. Check their dates.",
        history.source,
        dates,
    )
    return history.take(~strays)


def credible_period(rows: Readings) -> tuple[int, int]:
    """Return the first and the last time of a history, without any from a wrong clock."""
    times = np.sort(rows.clock[~is_stray(rows.clock)])
    longest = longest_step(rows.interval)
    times = times[
        ~has_leapt_into_the_future(times, np.diff(times, prepend=times[0]) > longest, rows.utc)
    ]
    return int(times[0]), int(times[(confirmed(times, longest) or len(times)) - 1])
