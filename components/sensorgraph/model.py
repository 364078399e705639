"""A whole model: it takes raw rows, and loads from JSON and safetensors alone."""

import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sensorgraph import detectors
from sensorgraph.calibration.calibrate import Calibration
from sensorgraph.calibration.settings import CalibrationSettings
from sensorgraph.data.preparation import Preparation, prepare, split
from sensorgraph.data.reader.read import Source, read
from sensorgraph.data.reader.tidy import read_tidy_row
from sensorgraph.data.readings import Readings
from sensorgraph.data.settings import PrepareSettings, ReadSettings
from sensorgraph.detectors.contract import Detector
from sensorgraph.detectors.graph import Graph
from sensorgraph.detectors.scoring import calibrate_detector
from sensorgraph.detectors.settings import DetectorSettings
from sensorgraph.errors import SensorgraphError
from sensorgraph.scores import Scores
from sensorgraph.storage import Json, read_json, write_json
from sensorgraph.stream import Stream, like
from sensorgraph.version import __version__

log = logging.getLogger("sensorgraph")

# These describe the plant. The other read settings describe one export, and the next may differ.
LASTING = {"states", "missing_values", "ignore", "timezone", "label", "label_values", "on_change"}


@dataclass(frozen=True)
class Model:
    preparation: Preparation
    detector: Detector[Any]
    calibration: Calibration

    @property
    def sensors(self) -> tuple[str, ...]:
        return self.preparation.sensors

    @property
    def graph(self) -> Graph:
        return self.detector.graph

    @property
    def threshold(self) -> float:
        return self.calibration.limits.threshold

    def __repr__(self) -> str:
        return f"<Model {self.detector.settings.name}: {len(self.sensors)} sensors, threshold {self.threshold:.4g}>"

    def score(self, data: Source) -> Any:
        """A frame of timestamp, score, threshold, alarm, status and top_sensors."""
        return like(data, self.run(self.read(data))[0])

    def explain(self, data: Source) -> list[Json]:
        """Each alarm event, with the sensors and relations that broke."""
        return self.run(self.read(data))[1]

    def stream(self) -> Stream:
        return Stream(self)

    def run(self, readings: Readings) -> tuple[Scores, list[Json]]:
        stream = Stream(self, kept_events=None)
        return stream.advance(readings, final=True), stream.events

    def read(self, data: Source, overrides: Mapping[str, Any] | None = None) -> Readings:
        """Read as automatically as possible, and fall back on how the history was read."""
        plain = not (overrides or self.preparation.read.timezone or self.preparation.read.missing_values)
        if plain and (row := read_tidy_row(data, self.sensors)):
            return row
        stored = self.preparation.read.model_dump(exclude_defaults=True, exclude={"start", "interval"})
        stored["on_change"] = self.preparation.timing.on_change  # never guessed anew from a few rows
        lasting = {name: value for name, value in stored.items() if name in LASTING}
        named = lasting | {name: stored[name] for name in ("time", "sensor_column", "value_column") if name in stored}
        attempts = [named] + [other for other in (lasting, stored) if other != named]
        failures = []
        for attempt in attempts:
            try:
                readings = read(data, ReadSettings.parse(attempt | dict(overrides or {}), "read"))
            except SensorgraphError as error:
                failures.append(error)
                continue
            if "day_first" in attempt:
                order = "day" if attempt["day_first"] else "month"
                log.warning("%s: dates are read with the %s first, as in the history.", readings.source, order)
            return readings
        raise failures[0]

    def save(self, folder: str | os.PathLike[str]) -> None:
        folder = Path(folder)
        self.detector.save(folder)
        write_json(folder / "calibration.json", self.calibration.to_json())
        write_json(folder / "model.json", {"sensorgraph": __version__, **self.preparation.to_json()})

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Model":
        folder = Path(folder)
        if not (folder / "model.json").is_file():
            raise SensorgraphError(f"{folder}: there is no model here. Give a folder that holds model.json.")
        preparation, detector = Preparation.from_json(read_json(folder / "model.json")), Detector.load(folder)
        return cls(
            preparation, detector, Calibration.from_json(read_json(folder / "calibration.json"), detector.channels)
        )

    @classmethod
    def fit(
        cls,
        readings: Readings,
        detector: DetectorSettings,
        reading: ReadSettings = ReadSettings(),
        preparing: PrepareSettings = PrepareSettings(),
        calibrating: CalibrationSettings = CalibrationSettings(),
    ) -> "Model":
        """The pipeline's prepare, train, score and calibrate stages, in memory."""
        readings, normal, _ = split(readings, preparing, hold_out=False)
        preparation, history = prepare(readings, normal, preparing, reading)
        fitted = detectors.create(detector, history.sensors)
        fitted.fit(history)
        return cls(preparation, fitted, calibrate_detector(fitted, *fitted.held_out_errors(history), calibrating))
