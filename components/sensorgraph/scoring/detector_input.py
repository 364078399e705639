"""Turn checked rows into what a detector takes: scaled, without gaps, and without routines."""

from typing import NamedTuple

import numpy as np

from sensorgraph.core.types import Array
from sensorgraph.relations.model import RelationModel
from sensorgraph.signals.habits.habits import HabitRows
from sensorgraph.signals.rows import Quality, Rows
from sensorgraph.signals.scaling.scaler import LIMITS


class ScaledRows(NamedTuple):
    values: Array  # [rows, columns]
    uncertainty: Array  # [rows, columns] 0, the step of its rounding, or infinite if it is missing
    habits: HabitRows


class DetectorInput:
    """Prepares one stream of rows."""

    STATE = ("habits",)

    def __init__(self, relations: RelationModel) -> None:
        self.relations = relations
        self.scaler = relations.preparation.scaler
        self.habits = relations.preparation.habit_stream()
        self.responding = np.array(relations.habits_in_use.responding, int)

    def reset(self) -> None:
        """Begin a new segment."""
        self.habits.reset()

    def push(self, rows: Rows) -> ScaledRows:
        missing = rows.has(Quality.MISSING)
        values = rows.values
        uncertainty = rows.rounding
        if missing.any() or uncertainty.any():
            uncertainty = np.where(missing, np.inf, uncertainty)
            values = self._imputed(rows, uncertainty)
            uncertainty = uncertainty / self.scaler.span
        scaled = self.scaler.scale(values).clip(*LIMITS).astype(np.float32)
        plain, habits = self.habits.push(rows.times, scaled, missing)
        if len(self.responding):
            errors = self.relations.residuals(rows, only=self.responding).in_usual_errors()
            is_doubtful = rows.has(Quality.HELD) | (uncertainty > 0)
            errors[is_doubtful[:, self.responding]] = 0
            habits = HabitRows(np.hstack([habits.errors, errors]), habits.occasions)
        return ScaledRows(plain, uncertainty, habits)

    def _imputed(self, rows: Rows, uncertainty: Array) -> Array:
        """Give a missing reading its expected value, and move a rounded one towards that."""
        is_doubtful = uncertainty > 0
        chosen = np.flatnonzero(is_doubtful.any(1))
        columns = np.flatnonzero(is_doubtful.any(0))
        guess = self.relations.networks["others"].predict(
            rows.values[chosen], rows.habit_sources[chosen], is_doubtful[chosen], columns
        )
        mean = self.scaler.unscale(self.scaler.mean)[columns]
        expected = np.where(np.isnan(guess.expected), mean, guess.expected)

        cells = np.ix_(chosen, columns)
        step = rows.rounding[cells]
        variance = step**2 / 12  # of a uniform error
        trust = np.nan_to_num(variance / (variance + guess.std**2))
        move = (trust * (expected - guess.observed)).clip(-step / 2, step / 2)
        values = rows.values.copy()
        values[cells] = np.where(np.isnan(guess.observed), expected, guess.observed + move)
        return values
