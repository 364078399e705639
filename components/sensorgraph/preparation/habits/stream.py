"""Apply a model's habits to one stream of rows."""

from dataclasses import dataclass

import numpy as np

from sensorgraph.core.types import Array
from sensorgraph.preparation.expectation.expectation import Expectation
from sensorgraph.preparation.expectation.habit_sources import HabitSourceStream
from sensorgraph.preparation.expectation.regression import Regression
from sensorgraph.preparation.habits.habits import HabitRows, Habits
from sensorgraph.preparation.habits.shapes import ShapeStream
from sensorgraph.preparation.habits.transitions import OccasionStream
from sensorgraph.preparation.kinds.signals import Signals
from sensorgraph.preparation.scaling.scaler import Scaler


@dataclass(frozen=True)
class Habitual:
    """Some rows, seen with the habits. The arrays are [rows, ...]."""

    plain: Array  # scaled, and without the routines: what a detector sees
    sources: Array  # the habit sources of the model's regression
    rows: HabitRows


class HabitStream:
    STATE = ("sources", "shapes", "occasions")

    def __init__(
        self, habits: Habits, expectation: Expectation, signals: Signals, scaler: Scaler, step: int
    ) -> None:
        self.habits = habits
        self.regression = expectation.regression
        self.scaler = scaler
        self.origins = signals.origins
        self.routines = [
            (signals.quantities.index(profile.target), profile) for profile in habits.profiles
        ]
        self.sources = HabitSourceStream(expectation.habit_sources, signals.quantities)
        self.shapes = ShapeStream(habits.shapes)
        self.occasions = OccasionStream(habits.switches, habits.profiles, step)

    def reset(self) -> None:
        """Begin a new segment."""
        self.shapes.reset()

    def push(
        self, times: Array | None, scaled: Array, uncertainty: Array, unread: Array
    ) -> Habitual:
        """Take in consecutive rows, as `Scaling.push` gives them.

        An `unread` value is a guess, or an earlier one.
        """
        scaler, plain = self.scaler, scaled
        if self.routines and times is not None:
            plain = scaled.copy()
            for column, profile in self.routines:
                plain[:, column] -= profile.at(times) / scaler.span[column]
        sources = errors = scaled[:, :0]
        if self.habits.shapes:
            errors = self.shapes.push(plain, np.isinf(uncertainty))
        if self.sources.sources:
            values = scaled * scaler.span + scaler.low + self.origins
            sources = self.sources.push(times, values, unread)
            if len(responding := np.array(self.habits.responding, int)):
                own = response_errors(self.regression, values, sources, responding)
                errors = np.hstack(
                    [
                        errors,
                        np.where((uncertainty[:, responding] > 0) | unread[:, responding], 0, own),
                    ]
                )
        return Habitual(plain, sources, HabitRows(errors, self.occasions.push(times, plain)))


def response_errors(regression: Regression, values: Array, sources: Array, columns: Array) -> Array:
    """Return how far some columns are from their expected values, in usual errors."""
    predicted = regression.predict(np.hstack([values, sources]), only=columns)
    return np.asarray(
        np.abs(values[:, columns] - predicted.expected) / predicted.usual_error, np.float32
    )
