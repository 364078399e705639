"""Learn a history's habits, and the expectations that use them."""

from dataclasses import dataclass, replace

import numpy as np

from sensorgraph.core.arrays import block_rows
from sensorgraph.core.types import Array
from sensorgraph.preparation.expectation.expectation import Expectation, History
from sensorgraph.preparation.expectation.habit_sources import HabitSource, Response
from sensorgraph.preparation.habits.habits import Delay, HabitRows, Habits
from sensorgraph.preparation.habits.responses import find_habit_sources
from sensorgraph.preparation.habits.routines import find_routines
from sensorgraph.preparation.habits.shapes import find_shapes
from sensorgraph.preparation.habits.stream import response_errors
from sensorgraph.preparation.habits.transitions import OccasionStream, find_switches
from sensorgraph.preparation.kinds.signals import Signals

# A detector is nearly blind to a column if a dead time beyond its window explains this share of its
# variance.
DECISIVE, FORESEEN = 0.7, 4
MOST_RESPONDING = 8  # columns whose regression runs in every row


@dataclass(frozen=True)
class Learned:
    habits: Habits
    expectation: Expectation
    from_inputs: Expectation | None
    plain: Array  # the scaled rows without the routines
    rows: HabitRows
    delays: list[Delay]


def learn(
    history: History, starts: Array, signals: Signals, is_input: Array, zone: str | None
) -> Learned:
    """Find a history's habits, and fit the expectations with them."""
    names = history.columns
    routines, plain = find_routines(history, zone) if history.is_timed else ([], history.scaled)
    shares = find_habit_sources(replace(history, scaled=plain), signals.other_sensors, zone)
    expectations = _expectations(
        history, signals, is_input, [*(routine.profile for routine in routines), *shares]
    )

    responses = sorted(
        (one for one in shares if isinstance(one, Response)), key=lambda one: -shares[one]
    )
    dead_times = [
        one for one in responses if shares[one] >= DECISIVE and one.delay > max(one.lag, FORESEEN)
    ]
    targets = dict.fromkeys(names.index(one.target) for one in dead_times)
    responding = [column for column in targets if not is_input[column]][:MOST_RESPONDING]
    shapes, distances = find_shapes(plain, starts, ~is_input, history.step)
    habits = Habits(routines, find_switches(plain), shapes, responding)

    occasions = OccasionStream(habits.switches, habits.profiles, history.step).push(
        history.times, plain
    )
    rows = HabitRows(
        np.hstack([distances, _response_errors(history, expectations[0], responding)]), occasions
    )
    sensor_of = dict(zip(names, signals.columns))
    delays = [
        Delay(sensor_of[one.source], sensor_of[one.target], one.reach, shares[one])
        for one in responses
    ]
    return Learned(habits, *expectations, plain, rows, delays)


def learn_without_habits(history: History, signals: Signals, is_input: Array) -> Learned:
    expectations = _expectations(history, signals, is_input, [])
    return Learned(Habits(), *expectations, history.scaled, HabitRows.none(len(history.times)), [])


def _expectations(
    history: History, signals: Signals, is_input: Array, sources: list[HabitSource]
) -> tuple[Expectation, Expectation | None]:
    """Fit each column on the other sensors and, if there are inputs, on those alone.

    The second sees a machine that does the wrong thing in good order, such as a turbine that stands
    still in good wind.
    """
    allowed, names = signals.other_sensors, history.columns
    given = [
        one for one in sources if not isinstance(one, Response) or is_input[names.index(one.source)]
    ]
    from_inputs = (
        Expectation.fit(history, allowed & is_input, ~is_input, given) if is_input.any() else None
    )
    return Expectation.fit(history, allowed, ~is_input, sources), from_inputs


def _response_errors(history: History, expectation: Expectation, responding: list[int]) -> Array:
    errors = np.empty((len(history.times), len(responding)), np.float32)
    block = block_rows(history.columns)
    if responding:
        sources = history.compute(expectation.habit_sources)
        for rows in (slice(first, first + block) for first in range(0, len(errors), block)):
            values = history.scaled[rows] * history.span + history.low
            errors[rows] = response_errors(
                expectation.regression, values, sources[rows], np.array(responding)
            )
    return errors
