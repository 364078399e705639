"""Fit, on the normal part of a history, the preparation that a model applies to raw rows."""

import logging
from dataclasses import dataclass

import numpy as np

from sensorgraph.core.arrays import block_rows
from sensorgraph.core.errors import listed
from sensorgraph.core.stretches import within
from sensorgraph.core.time import Period
from sensorgraph.core.types import Array
from sensorgraph.reading.inferred_settings import with_inferred
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.relations.reference import ReferenceBasis
from sensorgraph.signals.habits.habits import HabitRows, Habits
from sensorgraph.signals.habits.learning import learn_habits
from sensorgraph.signals.history import History
from sensorgraph.signals.kinds.signals import Signals
from sensorgraph.signals.learned_verdicts import verdicts_to_json
from sensorgraph.signals.preparation import Preparation
from sensorgraph.signals.scaling.scaler import Scaler
from sensorgraph.signals.sensors import SensorsSection, settings_by_sensor
from sensorgraph.signals.settings import PrepareSettings
from sensorgraph.signals.timing.calendar import months_met
from sensorgraph.signals.timing.pace import Pace
from sensorgraph.signals.timing.pauses import PauseLimits
from sensorgraph.training_data.accepted_changes import rebased
from sensorgraph.training_data.advice import Advice, advise
from sensorgraph.training_data.prepared_data import PreparedData
from sensorgraph.training_data.screening.screen import Screening
from sensorgraph.training_data.selection import Selection
from sensorgraph.training_data.survey import Survey, survey
from sensorgraph.training_data.training_data import TrainingData

log = logging.getLogger("sensorgraph")

MOST_DISMISSALS = 50  # the newest


@dataclass(frozen=True)
class Prepared(PreparedData):
    survey: Survey

    @property
    def screen(self) -> Screening:
        """What was set aside."""
        return self.survey.screen

    def advice(self) -> list[Advice]:
        settings = self.preparation.sensor_settings
        return advise(self.survey, [name for name, own in settings.items() if own.role == "input"])

    def warn_of_left_out(self, source: str) -> None:
        if self.survey.left_out:
            log.warning(
                "%s: left out for having too few values so far: %s",
                source,
                listed(self.survey.left_out),
            )


def prepare(
    selection: Selection,
    settings: PrepareSettings,
    read: ReadSettings,
    sensors: SensorsSection = SensorsSection(),
    known: Signals | None = None,
) -> Prepared:
    """Screen and scale the selected rows, and find their habits.

    A trial is given the `known` signals of the model that ships, as they share a network.
    """
    readings = selection.history
    normal = selection.normal
    feedback = selection.feedback
    sensor_settings = settings_by_sensor(sensors.sensors, readings.sensors)
    accepted = [*feedback.confirmed_normal, *_new_behaviour(selection)]
    found = survey(selection.sound, normal, settings, accepted, known)
    signals = found.signals
    values = _with_accepted_changes(found, selection)

    scaler = Scaler.fit(values)
    scaled = np.empty(values.shape, np.float32)
    block = block_rows(signals.columns)
    for first in range(0, len(values), block):
        scaled[first : first + block] = scaler.scale(values[first : first + block])
    step = Pace(found.timing.interval).step
    is_timed = readings.time is not None
    tick = 1 if is_timed else step
    times = found.ticks * tick
    history = History(signals.quantities, scaled, scaler.low, scaler.span, times, step, is_timed)

    state_columns = [sensor for sensor in signals.sensors if sensor in readings.states]
    read = with_inferred(read, readings.notes).but(state_columns=state_columns)
    starts = found.rows.starts
    assert starts is not None
    habits, plain, habit_rows = Habits(), scaled, HabitRows.none(len(history))
    if settings.habits:
        inputs = [sensor for sensor, own in sensor_settings.items() if own.role == "input"]
        is_input = np.isin(signals.columns, inputs)
        zone = read.timezone if readings.utc else None
        habits, plain, habit_rows = learn_habits(history, starts, signals, is_input, zone)

    first, last = readings.clock[normal][[0, -1]]
    is_flowing = normal & ~readings.within(feedback.outages)
    preparation = Preparation(
        signals=signals,
        read=read,
        timing=found.timing,
        stillness=found.stillness,
        stuck=found.stuck,
        scaler=scaler,
        period=(readings.moment(first), readings.moment(last)),
        months=months_met(times, step) if is_timed else None,
        ranges=found.ranges,
        final_levels=found.final_levels,
        habits=habits,
        pauses=PauseLimits.fit(readings, is_flowing, signals, found.timing),
        learned_verdicts=feedback.verdicts,
        dismissals=feedback.dismissals[-MOST_DISMISSALS:],
        sensor_settings=sensor_settings,
    )
    return Prepared(
        preparation=preparation,
        history=TrainingData(signals.columns, plain, starts, habit_rows, times),
        basis=_reference_basis(found, selection, settings),
        survey=found,
    )


def _new_behaviour(selection: Selection) -> list[Period]:
    """Return the period of accepted behaviour that is still the lesser part.

    It would look like a fault.
    """
    history, change = selection.history, selection.change
    if (
        change is None
        or np.mean(history.clock[selection.normal] >= history.tick(change.steady)) > 0.5
    ):
        return []
    return [(change.steady, history.moment(history.clock[-1]))]


def _with_accepted_changes(found: Survey, selection: Selection) -> Array:
    """Return the rows, with the readings from before each accepted change corrected."""
    signals = found.signals
    changes = selection.feedback.changes
    withheld = selection.is_withheld(found.ticks, signals.columns)
    values = np.where(withheld, np.nan, found.rows.values) if withheld.any() else found.rows.values
    starts = [selection.history.tick(change.start) for change in changes]
    for number, change in enumerate(changes):
        unusable = withheld.copy()
        for later, start in zip(changes[number + 1 :], starts[number + 1 :]):
            unusable[np.ix_(found.ticks >= start, np.isin(signals.columns, later.sensors))] = True
        measured = [
            name
            for name in change.sensors
            if name in signals.sensors and signals.kind(name).name != "state"
        ]
        columns = [
            column for name in measured for column, own in enumerate(signals.columns) if own == name
        ]
        new = within(
            found.ticks, [(selection.history.tick(change.steady), selection.measured_until(change))]
        )
        values = rebased(values, found.ticks < starts[number], new, columns, unusable)
    return values


def _reference_basis(
    found: Survey, selection: Selection, settings: PrepareSettings
) -> ReferenceBasis:
    feedback = selection.feedback
    moving = feedback.moving_the_reference
    verdicts = verdicts_to_json({name: feedback.verdicts[name] for name in moving})
    terms = [f"{start} to {end} accepted" for start, end in settings.accept]
    if found.timing.resample:
        terms.append(f"periods of {found.timing.interval} µs")
    newest = selection.history.clock[-1]
    is_provisional = any(selection.measured_until(change) > newest for change in feedback.changes)
    return ReferenceBasis(dict(zip(verdicts, moving.values())), terms, is_provisional)
