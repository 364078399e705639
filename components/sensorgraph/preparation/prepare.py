"""Fit, on the normal part of a history, the preparation that a model applies to raw rows."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

from sensorgraph.errors import listed
from sensorgraph.preparation.history import History
from sensorgraph.preparation.kinds.signals import Signals
from sensorgraph.preparation.scaling import Scaler
from sensorgraph.preparation.screening.findings import Finding
from sensorgraph.preparation.settings import PrepareSettings, Timing
from sensorgraph.preparation.stillness import Stillness
from sensorgraph.preparation.survey import survey
from sensorgraph.reading.readings import Readings
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.workspace.storage import Array, Json

log = logging.getLogger("sensorgraph")

BLOCK_CELLS = 1 << 18


@dataclass(frozen=True)
class Preparation:
    signals: Signals
    read: ReadSettings  # how the history's files were read
    timing: Timing
    stillness: Stillness
    scaler: Scaler  # of the signals' columns
    period: tuple[int | str, int | str]  # the first and last row of the training data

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
            "scaler": {
                name: np.where(np.isnan(a), np.array(None), a).tolist() for name, a in vars(self.scaler).items()
            },
        }

    @classmethod
    def from_json(cls, stored: Json) -> "Preparation":
        """Format 1 knew no states in other words, and never took a feed for frozen."""
        return cls(
            Signals.from_json(stored),
            ReadSettings.parse({"state_columns": []} | stored["read"]),
            Timing.parse(stored["timing"]),
            Stillness(**stored.get("stillness", {})),
            Scaler(**{name: np.array(values, float) for name, values in stored["scaler"].items()}),
            tuple(stored["period"]),
        )


def prepare(
    readings: Readings, normal: Array, settings: PrepareSettings, read: ReadSettings
) -> tuple[Preparation, History, list[Finding]]:
    """Fit on the `normal` rows of a sorted history. The findings say what else was set aside."""
    found = survey(readings, normal, settings)
    rows = found.rows
    if found.left_out:
        log.warning("%s: left out for having too few values so far: %s", rows.source, listed(found.left_out))

    scaler, block = Scaler.fit(rows.values), block_rows(rows.sensors)
    scaled = np.empty(rows.values.shape, np.float32)
    for first in range(0, len(rows), block):
        scaled[first : first + block] = scaler.scale(rows.values[first : first + block])

    state_columns = [sensor for sensor in found.signals.sensors if sensor in readings.states]
    day_first = readings.notes.get("day_first", read.day_first)
    read = read.model_copy(update={"day_first": day_first, "state_columns": state_columns})
    start, end = (readings.moment(tick) for tick in readings.clock[normal][[0, -1]])
    preparation = Preparation(found.signals, read, found.timing, found.stillness, scaler, (start, end))
    assert rows.starts is not None
    return preparation, History(rows.sensors, scaled, rows.starts), found.screen.findings


def block_rows(sensors: Sequence[str]) -> int:
    return max(BLOCK_CELLS // len(sensors), 256)
