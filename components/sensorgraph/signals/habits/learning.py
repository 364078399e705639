"""Find a history's habits."""

from dataclasses import replace

import numpy as np

from sensorgraph.core.time import DAY, HOUR
from sensorgraph.core.types import Array
from sensorgraph.signals.habit_sources import HabitSource, Response, time_of_day
from sensorgraph.signals.habits.habits import HabitRows, Habits
from sensorgraph.signals.habits.responses import find_habit_sources
from sensorgraph.signals.habits.routines import find_routines
from sensorgraph.signals.habits.shapes import find_shapes
from sensorgraph.signals.habits.transitions import OccasionStream, find_switches
from sensorgraph.signals.history import History
from sensorgraph.signals.kinds.signals import Signals

# A detector is nearly blind to a column if a dead time beyond its window explains this share of its
# variance.
DECISIVE, FORESEEN = 0.7, 4
WEEK = 7 * DAY  # of history, from which the time of day is a source
MOST_RESPONDING = 8  # columns for which the relation network runs in every row


def learn_habits(
    history: History, starts: Array, signals: Signals, is_input: Array, zone: str | None
) -> tuple[Habits, Array, HabitRows]:
    """Find the habits.

    Returns:
        The habits, the scaled rows without the routines, and what the habits say about each row.
    """
    held = history.held()
    routines, plain = find_routines(held, zone) if history.is_timed else ([], held.scaled)
    is_missing = np.isnan(history.scaled)
    with_gaps = np.where(is_missing, np.nan, plain) if is_missing.any() else plain
    shares = find_habit_sources(replace(history, scaled=with_gaps), signals.other_sensors, zone)
    shapes, distances = find_shapes(plain, starts, ~is_input, history.step)
    responding = _responding(shares, history, is_input)
    candidates = list(shares)
    if history.is_timed and history.step <= HOUR and len(history) * history.step >= WEEK:
        candidates += time_of_day(zone)
    habits = Habits(routines, find_switches(plain), shapes, responding, candidates)
    occasions = OccasionStream(habits.switches, habits.profiles, history.step)
    return habits, with_gaps, HabitRows(distances, occasions.push(history.times, plain))


def _responding(shares: dict[HabitSource, float], history: History, is_input: Array) -> list[int]:
    """List the columns that are mostly explained by a dead time, the clearest first."""
    dead_times = [
        source
        for source in sorted(shares, key=lambda source: -shares[source])
        if isinstance(source, Response)
        and shares[source] >= DECISIVE
        and source.delay > max(source.lag, FORESEEN)
    ]
    targets = dict.fromkeys(history.columns.index(source.target) for source in dead_times)
    return [column for column in targets if not is_input[column]][:MOST_RESPONDING]
