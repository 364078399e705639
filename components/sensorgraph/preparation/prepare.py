"""Fit, on the normal part of a history, the preparation that a model applies to raw rows."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sensorgraph.core.arrays import block_rows
from sensorgraph.core.errors import listed
from sensorgraph.core.stretches import within
from sensorgraph.core.time import Period
from sensorgraph.core.types import Array
from sensorgraph.migrations.models import MODEL
from sensorgraph.preparation.expectation.expectation import Expectation, History
from sensorgraph.preparation.feedback import verdicts_to_json
from sensorgraph.preparation.gaps import refilled
from sensorgraph.preparation.habits.habits import HabitRows
from sensorgraph.preparation.habits.learning import learn, learn_without_habits
from sensorgraph.preparation.preparation import Preparation
from sensorgraph.preparation.rebase import rebased
from sensorgraph.preparation.reference import Reference, Refit, next_reference
from sensorgraph.preparation.scaling.scaler import Scaler, Scaling
from sensorgraph.preparation.screening.screen import Screening
from sensorgraph.preparation.selection import Selection
from sensorgraph.preparation.sensors import SensorsSection, settings_by_sensor
from sensorgraph.preparation.settings import PrepareSettings
from sensorgraph.preparation.survey import Survey, survey
from sensorgraph.preparation.timing.calendar import months_met
from sensorgraph.preparation.timing.pace import Pace
from sensorgraph.preparation.timing.pauses import PauseLimits
from sensorgraph.preparation.timing.timeline import Timeline
from sensorgraph.preparation.training_data import TrainingData
from sensorgraph.reading.inferred_settings import with_inferred
from sensorgraph.reading.settings import ReadSettings

log = logging.getLogger("sensorgraph")

MOST_HARMLESS, HARMLESS_ROWS = 50, 2000


@dataclass(frozen=True)
class PreparedData:
    """All that a detector is trained and calibrated on."""

    preparation: Preparation
    history: TrainingData
    harmless: TrainingData  # the dismissed bursts, scaled alike

    @staticmethod
    def load(folder: Path) -> "PreparedData":
        rows = (TrainingData.load(folder / f"{name}.parquet") for name in ("history", "harmless"))
        return PreparedData(Preparation.from_json(MODEL.read(folder / "preparation.json")), *rows)

    def save(self, folder: Path) -> None:
        self.history.save(folder / "history.parquet")
        self.harmless.save(folder / "harmless.parquet")
        MODEL.write(folder / "preparation.json", self.preparation.to_json())


@dataclass(frozen=True)
class Prepared(PreparedData):
    screen: Screening  # what was set aside
    left_out: list[str]  # sensors with too few values to learn from

    def warn_of_left_out(self, source: str) -> None:
        if self.left_out:
            log.warning(
                "%s: left out for having too few values so far: %s", source, listed(self.left_out)
            )


def prepare(
    selection: Selection,
    settings: PrepareSettings,
    read: ReadSettings,
    sensors: SensorsSection = SensorsSection(),
) -> Prepared:
    readings, normal, feedback = selection.history, selection.normal, selection.feedback
    sensor_settings = settings_by_sensor(sensors.sensors, readings.sensors)
    found = survey(
        selection.sound, normal, settings, [*feedback.confirmed_normal, *_new_behaviour(selection)]
    )
    withheld = selection.is_withheld(found.ticks, found.signals.columns)
    rows = found.rows
    values = refilled(_as_it_is_now(found, withheld, selection), withheld, found.signals.owners)

    scaler, block = Scaler.fit(values), block_rows(rows.sensors)
    scaled = np.empty(values.shape, np.float32)
    for first in range(0, len(rows), block):
        scaled[first : first + block] = scaler.scale(values[first : first + block])

    state_columns = [sensor for sensor in found.signals.sensors if sensor in readings.states]
    start, end = (readings.moment(tick) for tick in readings.clock[normal][[0, -1]])
    inputs = [sensor for sensor, own in sensor_settings.items() if own.role == "input"]
    read = with_inferred(read, readings.notes).but(state_columns=state_columns)
    assert rows.starts is not None
    history = _history(scaled, withheld, scaler, found, selection)
    is_input = np.isin(rows.sensors, inputs)
    if settings.habits:
        learned = learn(
            history, rows.starts, found.signals, is_input, read.timezone if readings.utc else None
        )
    else:
        learned = learn_without_habits(history, found.signals, is_input)
    preparation = Preparation(
        signals=found.signals,
        read=read,
        timing=found.timing,
        stillness=found.stillness,
        stuck=found.stuck,
        scaler=scaler,
        period=(start, end),
        months=months_met(history.times, history.step) if history.is_timed else None,
        ranges=found.ranges,
        expectation=learned.expectation,
        from_inputs=learned.from_inputs,
        habits=learned.habits,
        reference=_reference(learned.expectation, history, ~is_input, found, selection, settings),
        pauses=PauseLimits.fit(
            readings, normal & ~readings.within(feedback.outages), found.signals, found.timing
        ),
        learned_verdicts=feedback.verdicts,
        sensor_settings=sensor_settings,
    )
    training_data = TrainingData(
        rows.sensors, learned.plain, rows.starts, learned.rows, learned.delays
    )
    return Prepared(
        preparation, training_data, _harmless(selection, preparation), found.screen, found.left_out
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


def _as_it_is_now(found: Survey, withheld: Array, selection: Selection) -> Array:
    """Return the rows, with the readings from before each accepted change corrected."""
    values, signals, changes = found.rows.values, found.signals, selection.feedback.changes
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


def _history(
    scaled: Array, withheld: Array, scaler: Scaler, found: Survey, selection: Selection
) -> History:
    signals, step, readings = found.signals, Pace(found.timing.interval).step, selection.history
    times = found.ticks * (step if readings.time is None else 1)
    harmless = within(
        found.ticks,
        [(readings.tick(start), readings.tick(end)) for start, end in selection.feedback.harmless],
    )
    low, is_timed = scaler.low + signals.origins, readings.time is not None
    targets = {
        int(column): np.where(withheld[:, column], np.nan, scaled[:, column])
        for column in np.flatnonzero(withheld.any(0))
    }
    return History(
        signals.quantities, scaled, low, scaler.span, times, step, harmless, is_timed, targets
    )


def _reference(
    expectation: Expectation,
    history: History,
    watched: Array,
    found: Survey,
    selection: Selection,
    settings: PrepareSettings,
) -> Reference:
    """Return an earlier champion's reference, brought up to date, or else make a first one."""
    feedback, timing = selection.feedback, found.timing
    moving = feedback.moving_the_reference
    verdicts = verdicts_to_json({name: feedback.verdicts[name] for name in moving})
    moves = {
        verdict: np.isin(found.signals.columns, sensors)
        for verdict, sensors in zip(verdicts, moving.values())
    }
    terms = [f"{start} to {end} accepted" for start, end in settings.accept]
    terms += [f"periods of {timing.interval} µs"] * timing.resample
    reference = next_reference(
        feedback.references,
        moves,
        terms,
        Refit(expectation, history, found.signals.other_sensors, watched),
    )
    is_measured = all(
        selection.measured_until(change) <= selection.history.clock[-1]
        for change in feedback.changes
    )
    return reference if is_measured else replace(reference, is_provisional=True)


def _harmless(selection: Selection, preparation: Preparation) -> TrainingData:
    history, signals = selection.sound, preparation.signals
    values, starts = [np.empty((0, len(signals.columns)), np.float32)], [np.empty(0, bool)]
    errors = [np.empty((0, len(preparation.habits.error_columns)), np.float32)]
    occasions = [np.empty(0, int)]
    for period in selection.feedback.harmless[-MOST_HARMLESS:]:
        rows = history.take(history.within([period]) & ~selection.is_excluded).select(
            signals.sensors
        )
        steps = Timeline(signals, preparation.timing).push(rows, final=True)
        usable = steps.readings.take(np.flatnonzero(steps.usable)[:HARMLESS_ROWS])
        if len(usable) and usable.starts is not None:
            scaled, uncertainty = Scaling(preparation.scaler).push(usable.values)
            habitual = preparation.habit_stream().push(
                usable.time, scaled, uncertainty, np.isinf(uncertainty)
            )
            values.append(habitual.plain)
            starts.append(usable.starts)
            errors.append(habitual.rows.errors)
            occasions.append(habitual.rows.occasions)
    habits = HabitRows(np.concatenate(errors), np.concatenate(occasions))
    return TrainingData(signals.columns, np.concatenate(values), np.concatenate(starts), habits)
