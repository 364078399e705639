"""Fit, on the normal part of a history, the preparation that a model applies to raw rows."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import numpy as np

from sensorgraph.core.errors import listed
from sensorgraph.core.storage import MODEL_FORMAT, write_json
from sensorgraph.core.types import Array, Json
from sensorgraph.preparation.feedback import LearnedVerdicts, verdicts_from_json, verdicts_to_json
from sensorgraph.preparation.frozen_feed import FrozenFeedLimits, lively
from sensorgraph.preparation.kinds.signals import Signals
from sensorgraph.preparation.rebase import rebased
from sensorgraph.preparation.reference import Reference
from sensorgraph.preparation.scaling.scaler import Scaler, Scaling
from sensorgraph.preparation.screening.screen import Screening
from sensorgraph.preparation.selection import Selection
from sensorgraph.preparation.settings import PrepareSettings, Timing
from sensorgraph.preparation.survey import Survey, survey
from sensorgraph.preparation.timing.pace import Pace
from sensorgraph.preparation.timing.pauses import PauseLimits
from sensorgraph.preparation.timing.timeline import Timeline
from sensorgraph.preparation.training_data import TrainingData
from sensorgraph.reading.inferred_settings import with_inferred
from sensorgraph.reading.settings import ReadSettings

log = logging.getLogger("sensorgraph")

BLOCK_CELLS = 1 << 17
MOST_HARMLESS, HARMLESS_ROWS = 50, 2000


@dataclass(frozen=True)
class Preparation:
    signals: Signals
    read: ReadSettings  # how the history's files were read
    timing: Timing
    stillness: FrozenFeedLimits
    scaler: Scaler  # of the signals' columns
    period: tuple[int | str, int | str]  # the first and last row of the training data
    reference: Reference | None = None
    pauses: PauseLimits = field(default_factory=PauseLimits)
    learned_verdicts: LearnedVerdicts = field(default_factory=dict)

    @property
    def pace(self) -> Pace:
        return Pace(self.timing.interval)

    @property
    def sensors(self) -> tuple[str, ...]:
        return self.signals.sensors

    def to_json(self) -> Json:
        return {
            **self.signals.to_json(),
            "read": self.read.model_dump(mode="json", exclude_defaults=True),
            "timing": self.timing.model_dump(mode="json"),
            "stillness": asdict(self.stillness),
            "period": self.period,
            "obeyed": verdicts_to_json(self.learned_verdicts),
            "pauses": asdict(self.pauses),
            "reference": self.reference and self.reference.to_json(),
            "scaler": {
                name: np.where(np.isnan(a), np.array(None), a).tolist() for name, a in vars(self.scaler).items()
            },
        }

    @classmethod
    def from_json(cls, stored: Json) -> "Preparation":
        """Load a stored preparation.

        Format 1 knew no states in other words, never took a feed for frozen, and has no reference.
        """
        return cls(
            Signals.from_json(stored),
            ReadSettings.parse({"state_columns": []} | stored["read"]),
            Timing.parse(stored["timing"]),
            FrozenFeedLimits(**stored.get("stillness", {})),
            Scaler(**{name: np.array(values, float) for name, values in stored["scaler"].items()}),
            tuple(stored["period"]),
            Reference.from_json(stored["reference"]) if stored.get("reference") else None,
            PauseLimits(**stored.get("pauses", {})),
            verdicts_from_json(stored.get("obeyed", ())),
        )


@dataclass(frozen=True)
class Prepared:
    preparation: Preparation
    history: TrainingData
    harmless: TrainingData  # the dismissed bursts, scaled alike
    screen: Screening  # what was set aside
    left_out: list[str]  # sensors with too few values to learn from

    def save(self, folder: Path) -> None:
        self.history.save(folder / "history.parquet")
        self.harmless.save(folder / "harmless.parquet")
        write_json(folder / "preparation.json", self.preparation.to_json(), MODEL_FORMAT)

    def warn_of_left_out(self, source: str) -> None:
        if self.left_out:
            log.warning("%s: left out for having too few values so far: %s", source, listed(self.left_out))


def prepare(selection: Selection, settings: PrepareSettings, read: ReadSettings) -> Prepared:
    readings, normal, feedback = selection.history, selection.normal, selection.feedback
    found = survey(readings, normal, settings, [*feedback.confirmed_normal, *_new_behaviour(selection)])
    rows, values = found.rows, _as_it_is_now(found, selection)

    scaler, block = Scaler.fit(values), block_rows(rows.sensors)
    scaled = np.empty(values.shape, np.float32)
    for first in range(0, len(rows), block):
        scaled[first : first + block] = scaler.scale(values[first : first + block])

    state_columns = [sensor for sensor in found.signals.sensors if sensor in readings.states]
    start, end = (readings.moment(tick) for tick in readings.clock[normal][[0, -1]])
    preparation = Preparation(
        found.signals,
        with_inferred(read, readings.notes).but(state_columns=state_columns),
        found.timing,
        replace(found.stillness, lively=lively(scaled)),
        scaler,
        (start, end),
        _reference(scaled, found, scaler, selection, settings),
        PauseLimits.fit(readings, normal & ~readings.within(feedback.outages), found.signals, found.timing),
        feedback.verdicts,
    )
    assert rows.starts is not None
    history = TrainingData(rows.sensors, scaled, rows.starts)
    return Prepared(preparation, history, _harmless(selection, preparation), found.screen, found.left_out)


def _new_behaviour(selection: Selection) -> list[tuple[int | str, int | str]]:
    """Return the period of newly accepted behaviour. Beside the old rows, it would look like a fault."""
    history, change = selection.history, selection.change
    if change is None or not selection.normal[history.clock < history.tick(change.start)].any():
        return []
    return [(change.steady, history.moment(history.clock[-1]))]


def _as_it_is_now(found: Survey, selection: Selection) -> Array:
    values, signals = found.rows.values, found.signals
    for change in selection.feedback.changes:
        columns = [
            i for i, name in enumerate(signals.columns) if name in change.sensors and signals.kind(name).name != "state"
        ]
        values = rebased(values, found.ticks < selection.history.tick(change.start), columns)
    return values


def _reference(
    scaled: Array, found: Survey, scaler: Scaler, selection: Selection, settings: PrepareSettings
) -> Reference:
    """Return an earlier champion's reference, or fit a new one if something has been accepted since."""
    feedback, timing = selection.feedback, found.timing
    accepted = [f"{start} to {end} accepted" for start, end in settings.accept]
    verdicts = verdicts_to_json({name: feedback.verdicts[name] for name in feedback.moving_the_reference})
    basis = "; ".join([*verdicts, *accepted, *[f"periods of {timing.interval} µs"] * timing.resample])
    fresh = Reference.fit(scaled, found.signals, scaler, Pace(timing.interval).window, basis)
    return next((earlier.handed_on(fresh) for earlier in feedback.references if earlier.basis == basis), fresh)


def _harmless(selection: Selection, preparation: Preparation) -> TrainingData:
    history, signals = selection.history, preparation.signals
    values, starts = [np.empty((0, len(signals.columns)), np.float32)], [np.empty(0, bool)]
    for period in selection.feedback.harmless[-MOST_HARMLESS:]:
        rows = history.take(history.within([period])).select(signals.sensors)
        steps = Timeline(signals, preparation.timing).push(rows, final=True)
        usable = steps.readings.take(np.flatnonzero(steps.usable)[:HARMLESS_ROWS])
        if len(usable) and usable.starts is not None:
            values.append(Scaling(preparation.scaler).push(usable.values)[0])
            starts.append(usable.starts)
    return TrainingData(signals.columns, np.concatenate(values), np.concatenate(starts))


def block_rows(sensors: Sequence[str]) -> int:
    return max(BLOCK_CELLS // len(sensors), 256)
