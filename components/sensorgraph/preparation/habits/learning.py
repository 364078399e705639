"""Learn a history's habits, and the expectations that use them."""

from dataclasses import dataclass, replace

import numpy as np

from sensorgraph.core.arrays import block_rows
from sensorgraph.core.types import Array
from sensorgraph.preparation.expectation.expectation import Expectation, History
from sensorgraph.preparation.expectation.habit_sources import HabitSource, Response
from sensorgraph.preparation.habits.habits import HabitRows, Habits
from sensorgraph.preparation.habits.responses import find_habit_sources
from sensorgraph.preparation.habits.routines import find_routines
from sensorgraph.preparation.habits.shapes import find_shapes
from sensorgraph.preparation.habits.stream import response_errors
from sensorgraph.preparation.habits.transitions import OccasionStream, find_switches
from sensorgraph.preparation.kinds.signals import Signals
from sensorgraph.preparation.training_data import Delay, TrainingData

# A detector is nearly blind to a column if a dead time beyond its window explains this share of its variance.
DECISIVE, FORESEEN = 0.7, 4
MOST_RESPONDING = 8  # columns whose regression runs in every row


@dataclass(frozen=True)
class Learned:
    habits: Habits
    expectation: Expectation
    from_inputs: Expectation | None
    training_data: TrainingData


def learn(
    history: History, starts: Array, signals: Signals, is_input: Array, zone: str | None, is_timed: bool
) -> Learned:
    """Fit each column on the other sensors and on its habits and, if there are inputs, on those alone.

    The second sees a machine that does the wrong thing in good order, such as a turbine that stands still in good wind.
    """
    names, allowed = history.columns, signals.owners[:, None] != signals.owners
    routines, plain = find_routines(history, zone) if is_timed else ([], history.scaled)
    gains = find_habit_sources(replace(history, scaled=plain), allowed, zone, is_timed)
    sources: list[HabitSource] = [*(routine.profile for routine in routines), *gains]
    expectation, from_inputs = Expectation.fit(history, allowed, ~is_input, sources), None
    if is_input.any():
        given = [one for one in sources if not isinstance(one, Response) or is_input[names.index(one.source)]]
        from_inputs = Expectation.fit(history, allowed & is_input, ~is_input, given)

    responses = sorted((one for one in gains if isinstance(one, Response)), key=lambda one: -gains[one])
    decisive = dict.fromkeys(
        names.index(one.target) for one in responses if gains[one] >= DECISIVE and one.delay > max(one.lag, FORESEEN)
    )
    shapes, distances = find_shapes(plain, starts, ~is_input, history.step)
    responding = [column for column in decisive if not is_input[column]][:MOST_RESPONDING]
    habits = Habits(routines, find_switches(plain), shapes, responding)

    occasions = OccasionStream(habits.switches, habits.profiles, history.step).push(history.times, plain)
    rows = HabitRows(np.hstack([distances, _response_errors(history, expectation, responding)]), occasions)
    sensor_of = dict(zip(names, signals.columns))
    delays = [Delay(sensor_of[one.source], sensor_of[one.target], one.reach, gains[one]) for one in responses]
    return Learned(habits, expectation, from_inputs, TrainingData(signals.columns, plain, starts, rows, delays))


def _response_errors(history: History, expectation: Expectation, responding: list[int]) -> Array:
    errors, block = np.empty((len(history.times), len(responding)), np.float32), block_rows(history.columns)
    if responding:
        sources = history.compute(expectation.habit_sources)
        for rows in (slice(first, first + block) for first in range(0, len(errors), block)):
            values = history.scaled[rows] * history.span + history.low
            errors[rows] = response_errors(expectation.regression, values, sources[rows], np.array(responding))
    return errors
