"""Bring raw rows into the form in which a model's regressions take them, without its detector."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sensorgraph.core.readings import Readings, in_time_order
from sensorgraph.core.stretches import within
from sensorgraph.core.time import tick_of
from sensorgraph.core.types import Array
from sensorgraph.incidents.detection.data_checks import DataChecks
from sensorgraph.incidents.incident import Incident
from sensorgraph.preparation.expectation.habit_sources import HabitSource, HabitSourceStream
from sensorgraph.preparation.preparation import Preparation
from sensorgraph.preparation.scaling.scaler import Scaling
from sensorgraph.preparation.timing.timeline import RegularRows, Timeline
from sensorgraph.preparation.training_data import TrainingData


@dataclass(frozen=True)
class ModelRows:
    """The arrays are [rows, columns], unless they say otherwise."""

    preparation: Preparation
    steps: RegularRows
    ticks: Array  # [rows]
    values: Array  # in the columns' own units; NaN where one is missing
    garbled: Array
    distrusted: Array  # it is garbled, or its sensor is stuck

    @classmethod
    def of(cls, preparation: Preparation, readings: Readings, first_row: int = 0) -> "ModelRows":
        signals = preparation.signals
        steps = Timeline(signals, preparation.timing).push(
            in_time_order(readings).select(signals.sensors), final=True
        )
        rows, checked = steps.readings, DataChecks(preparation).push(steps)
        ticks = rows.clock + first_row if rows.time is None else rows.clock
        return cls(
            preparation,
            steps,
            ticks,
            rows.values + signals.origins,
            checked.problems["garbled"],
            checked.distrusted,
        )

    @property
    def means(self) -> Array:
        """Each column's mean in the history."""
        scaler = self.preparation.scaler
        return np.asarray(scaler.unscale(scaler.mean) + self.preparation.signals.origins)

    def for_the_detector(self) -> TrainingData:
        """Return the rows as a detector is given them: scaled, and without gaps or routines."""
        preparation, steps, rows = self.preparation, self.steps, self.steps.readings
        scaled, uncertainty = Scaling(preparation.scaler).push(
            np.where(self.garbled, np.nan, rows.values)
        )
        habitual = preparation.habit_stream().push(
            rows.time, scaled, uncertainty, steps.filled | np.isnan(rows.values)
        )
        assert rows.starts is not None
        starts = rows.starts | ~steps.usable | ~np.roll(steps.usable, 1)
        return TrainingData(preparation.signals.columns, habitual.plain.astype(np.float32), starts)

    def led_by(self, incidents: Sequence[Incident]) -> Array:
        """Return a mask of the readings of each incident's leading sensor, while it lasted."""
        led, columns = np.zeros(self.values.shape, bool), np.array(self.preparation.signals.columns)
        for incident in incidents:
            during = within(self.ticks, [(tick_of(incident.start), tick_of(incident.seen))])
            led[np.ix_(during, np.isin(columns, incident.main_sensors[:1]))] = True
        return led

    def habit_sources(self, sources: Sequence[HabitSource], excluded: Array) -> Array:
        """Compute some habit sources. One that would rest on an `excluded` reading is unknown."""
        stream = HabitSourceStream(sources, self.preparation.signals.quantities)
        missing = np.isnan(self.values)
        guessed = np.where(missing, self.means, self.values)
        return stream.push(
            self.steps.readings.time, guessed, missing | self.steps.filled | excluded
        )
