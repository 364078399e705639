"""A whole model: it takes raw rows, and loads from JSON and safetensors alone."""

import logging
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sensorgraph.calibration.calibrate import Calibration
from sensorgraph.calibration.settings import CalibrationSettings
from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.readings import Readings
from sensorgraph.core.scores import Scores, frame_like
from sensorgraph.core.training.callbacks import Callbacks
from sensorgraph.core.types import Json
from sensorgraph.core.version import __version__
from sensorgraph.detectors.catalogue import create_detector, load_detector
from sensorgraph.detectors.contract import Detector
from sensorgraph.detectors.held_out import HeldOut
from sensorgraph.detectors.recipes import calibrate_detector
from sensorgraph.detectors.settings import DetectorSettings
from sensorgraph.incidents.incident import Incident
from sensorgraph.migrations.calibrations import CALIBRATION
from sensorgraph.migrations.models import MODEL
from sensorgraph.reading.cells.state_columns import with_states_of
from sensorgraph.reading.formats.files import DataInput
from sensorgraph.reading.renamed import under_present_names
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.wrong_dates import without_strays
from sensorgraph.relations.fitting import Training
from sensorgraph.relations.graph import Graph
from sensorgraph.relations.model import RelationModel
from sensorgraph.scoring.coverage import describe_coverage
from sensorgraph.scoring.input_checks import InputChecker
from sensorgraph.scoring.later_data import read_like_history
from sensorgraph.scoring.scorer import Scorer
from sensorgraph.scoring.sensors.expected import expected_values
from sensorgraph.scoring.stream import Stream
from sensorgraph.scoring.views import graphs_during, period_of
from sensorgraph.signals.habits.wording import describe_habits
from sensorgraph.signals.preparation import Preparation
from sensorgraph.signals.sensors import SensorsSection
from sensorgraph.signals.settings import PrepareSettings
from sensorgraph.training_data.imputation import completed
from sensorgraph.training_data.prepare import prepare
from sensorgraph.training_data.prepared_data import PreparedData
from sensorgraph.training_data.screening.findings import in_a_sentence
from sensorgraph.training_data.selection import select
from sensorgraph.workspace.renaming import with_present_names

log = logging.getLogger("sensorgraph")


@dataclass(frozen=True)
class Detections:
    scores: Scores
    events: list[Json]
    incidents: list[Incident]


@dataclass(frozen=True)
class Model:
    """A trained detector with its preparation and threshold.

    Get one from `sensorgraph.fit` or `sensorgraph.load`.

    It takes raw rows: a pandas or Polars frame, a file, a folder or a glob. Columns are matched by
    name.

        model = sensorgraph.fit("history.csv")
        scores = model.score("today.csv")
        incidents = model.incidents("today.csv")
    """

    relation_model: RelationModel
    detector: Detector[Any]
    calibration: Calibration

    @property
    def preparation(self) -> Preparation:
        """What turns raw rows into its columns (internal)."""
        return self.relation_model.preparation

    @property
    def sensors(self) -> tuple[str, ...]:
        """The names of the columns that it scores."""
        return self.preparation.sensors

    @property
    def graph(self) -> Graph:
        """The graph that its detector learned. For `fusion`, it is `relations`."""
        return self.detector.graph

    @property
    def relations(self) -> Graph:
        """The graph of the relation network, which gives every expected value."""
        return self.relation_model.graph

    @property
    def habits(self) -> list[str]:
        """The routines, delays, changeovers, growth and shapes that it found in the history, a
        sentence for each.
        """
        return describe_habits(
            self.preparation.habits,
            self.relation_model.helpful_sources,
            self.preparation.signals,
        )

    @property
    def coverage(self) -> list[str]:
        """The seasons that its history lacked, and the loads that it held, in sentences."""
        return describe_coverage(self.relation_model)

    @property
    def threshold(self) -> float:
        """The score above which a row is under alarm.

        In use, it may rise with a lasting shift of the score.
        """
        return self.calibration.limits.threshold

    def __repr__(self) -> str:
        return (
            f"<Model {self.detector.settings.name}: "
            f"{len(self.sensors)} sensors, threshold {self.threshold:.4g}>"
        )

    def score(self, data: DataInput) -> Any:
        """Score each row of `data`, or each period if the model resamples.

        Returns a frame, pandas for pandas and otherwise Polars, with these columns:

            timestamp    the row's time, or its number
            score        higher is stranger; empty where the row cannot be scored
            threshold    the one in force at that row
            alarm        whether the row is under alarm
            status       `ok`, or what is amiss, such as `warming_up` or `missing: flow`
            top_sensors  the three that add most to the score, joined by `|`

        Raises `SensorgraphError` if the data cannot be read, or is not this model's.
        """
        return self.detect(self.read(data), explains=False).scores.to_frame_like(data)

    def explain(self, data: DataInput) -> list[Json]:
        """Find the events in `data`: each run of alarms, oldest first, with its diagnosis.

        An event is a dict of `start`, `end`, `severity`, the `sensors` that deviate with their
        expected and observed values, the `relations` that broke, and more. docs/python.md lists the
        keys.
        """
        return self.run(self.read(data))[1]

    def incidents(self, data: DataInput) -> list[Json]:
        """Find what a person should be told about `data`, oldest first: one entry for each problem.

        An incident is a dict of `id`, `kind` (`sudden`, `lasting` or `data`), `start`, `raised`,
        `end` (None while it lasts), `priority` (`notice`, `warning` or `critical`), `sensors`,
        `relations`, `occurrences`, `total_deviation`, a `forecast` if it is heading for a limit,
        and for a lasting one its `trend`. docs/incidents.md lists the keys.
        """
        detections = self.detect(self.read(data), explains=False)
        return [incident.to_json() for incident in detections.incidents]

    def expected(self, data: DataInput) -> Any:
        """Say what each sensor should have read in each row of `data`, given the others.

        Returns a frame, pandas for pandas and otherwise Polars, with a row for each time and
        sensor:

            timestamp   the row's time, or its number
            sensor
            observed    in the sensor's own units. A counter's is its rate
            expected    empty while the machine is off
            low, high   the usual range at that operating point. It is wider where the history has
                        not been, and empty for an angle or a state
        """
        readings = self.read(data)
        incidents = self.detect(readings, explains=False).incidents
        records = [incident.to_json() for incident in incidents]
        return frame_like(expected_values(self.relation_model, readings, records), data)

    def graph_during(self, data: DataInput, event: Mapping[str, Any] | None = None) -> Graph:
        """Return `graph` with the `views` of the rows of `data`, or of one of its events or
        incidents.

        GReLeN infers a graph for each window, so its `posterior` shows how the relations differed
        from the history's.
        """
        period = period_of(event) if event else (-math.inf, math.inf)
        (graph,) = graphs_during(self.relation_model, self.detector, self.read(data), [period])
        if graph is None:
            raise SensorgraphError(
                "none of those rows can be scored. Give the data in which the event was found."
            )
        return graph

    def stream(self) -> Stream:
        """Start a new `Stream`, to score rows as they arrive.

        Streams share nothing, so one model can serve many.
        """
        return Stream(Scorer(self.relation_model, self.detector, self.calibration))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the model into `folder`, as JSON and safetensors, for `sensorgraph.load`."""
        folder = Path(folder)
        self.detector.save(folder)
        CALIBRATION.write(folder / "calibration.json", self.calibration.to_json())
        stored = {"sensorgraph": __version__, **self.preparation.to_json()}
        MODEL.write(folder / "model.json", stored | {"relations": self.relation_model.to_json()})

    def read(self, data: DataInput, overrides: Mapping[str, Any] | None = None) -> Readings:
        """Read rows as the history was read (internal). `overrides` are read settings."""
        return read_like_history(data, self.preparation, overrides)

    def check(self, readings: Readings) -> None:
        """Raise or warn, as scoring would, if these are not its sensors (internal)."""
        InputChecker(self.preparation.signals, self.preparation.timing).check_sensors(readings)

    def own(self, collected: Readings) -> Readings:
        """Select its sensors from collected rows, which may lack most of them or have new ones
        (internal).
        """
        collected = under_present_names(collected, self.preparation.read.renamed)
        return with_states_of(
            collected.select(self.sensors), self.preparation.read.state_columns or ()
        )

    def run(self, readings: Readings) -> tuple[Scores, list[Json]]:
        """Score rows that have been read, and find their events (internal)."""
        detections = self.detect(readings)
        return detections.scores, detections.events

    def detect(
        self,
        readings: Readings,
        lasting: Sequence[Incident] = (),
        first_row: int = 0,
        dismissed: Sequence[Incident] = (),
        explains: bool = True,
    ) -> "Detections":
        """Score rows, and find their events and incidents (internal).

        It goes on following the `lasting` incidents, and keeps later evidence apart from the
        `dismissed` ones. Unless it `explains`, it leaves out the events.
        """
        scorer = Scorer(
            self.relation_model, self.detector, self.calibration, None, first_row, explains
        )
        scorer.tracker.resume(lasting)
        scorer.tracker.dismissed = dismissed
        return Detections(
            scorer.push(readings, final=True), scorer.events.latest(), scorer.incidents()
        )

    @classmethod
    def load(cls, folder: str | os.PathLike[str], renamed: Mapping[str, str] = {}) -> "Model":
        """Load the model that `save` wrote into `folder`, in this release or an earlier one.

        `renamed` has the present names of sensors that it knows by former ones.
        """
        given = Path(folder)
        # the last two as MLflow downloads it
        places = (given, given / "data/model", given / "model/data/model")
        if not (found := [place for place in places if (place / "model.json").is_file()]):
            raise SensorgraphError(
                f"{given}: there is no model here. Give a folder that holds model.json or MLmodel."
            )
        folder = found[0]
        stored = with_present_names(MODEL.read(folder / "model.json"), renamed)
        preparation = Preparation.from_json(stored)
        known = {
            former: name for former, name in renamed.items() if former not in preparation.sensors
        }
        preparation = replace(
            preparation, read=preparation.read.but(renamed=preparation.read.renamed | known)
        )
        detector = load_detector(folder, renamed)
        calibration = Calibration.from_json(
            CALIBRATION.read(folder / "calibration.json"), detector.channels
        )
        return cls(RelationModel.from_json(stored["relations"], preparation), detector, calibration)

    @classmethod
    def fit(
        cls,
        readings: Readings,
        detector: DetectorSettings,
        reading: ReadSettings = ReadSettings(),
        preparing: PrepareSettings = PrepareSettings(),
        calibrating: CalibrationSettings = CalibrationSettings(),
        sensors: SensorsSection = SensorsSection(),
    ) -> "Model":
        """Run the pipeline's stages from prepare to calibrate in memory (internal)."""
        prepared = prepare(select(without_strays(readings), preparing), preparing, reading, sensors)
        prepared.warn_of_left_out(readings.source)
        if prepared.screen.findings:
            log.warning("%s: %s", readings.source, in_a_sentence(prepared.screen.findings))
        learned = prepared.learn_relations(detector.graph, Training(detector.train))
        return cls.trained_on(prepared, learned.model, detector, calibrating)

    @classmethod
    def trained_on(
        cls,
        prepared: PreparedData,
        relations: RelationModel,
        detector: DetectorSettings,
        calibrating: CalibrationSettings,
        callbacks: Callbacks = Callbacks(),
        checkpoint: Path | None = None,
    ) -> "Model":
        """Train and calibrate on prepared rows (internal)."""
        history = completed(prepared.history, relations)
        fitted = create_detector(detector, history.sensors)
        fitted.fit(history, callbacks, checkpoint)
        held_out = HeldOut.of(fitted, history)
        calibration = calibrate_detector(fitted, held_out, relations, calibrating)
        return cls(relations, fitted, calibration)
