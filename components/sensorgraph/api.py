"""The Python interface. No workspace is needed."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from sensorgraph.calibration.settings import CalibrationSettings
from sensorgraph.data.reader import read as reader
from sensorgraph.data.settings import PrepareSettings, ReadSettings
from sensorgraph.detectors.settings import DetectorSettings, GraphSettings, TrainSettings
from sensorgraph.errors import SensorgraphError
from sensorgraph.evaluation.settings import EvaluationSettings
from sensorgraph.model import Model
from sensorgraph.scored_table import metrics_of_table
from sensorgraph.storage import Json

Section = Mapping[str, Any] | None


def fit(
    data: Any,
    detector: str = "fusion",
    *,
    parameters: Section = None,
    read: Section = None,
    prepare: Section = None,
    train: Section = None,
    graph: Section = None,
    calibration: Section = None,
) -> Model:
    """Learn from normal history: a pandas or Polars frame, a file, a folder or a glob.

    The keywords take the keys of the sections of `params.yaml`; `parameters` are the detector's own.
    """
    reading = ReadSettings.parse(read, "read")
    training, priors = TrainSettings.parse(train, "train"), GraphSettings.parse(graph, "graph")
    settings = DetectorSettings.resolve(detector, parameters or {}, training, priors)
    preparing, calibrating = (
        PrepareSettings.parse(prepare, "prepare"),
        CalibrationSettings.parse(calibration, "calibration"),
    )
    return Model.fit(reader.read(data, reading), settings, reading, preparing, calibrating)


def load(source: str | os.PathLike[str]) -> Model:
    """A model from a folder, or from an MLflow URI such as `models:/plant@champion`."""
    if ":/" not in str(source) or os.path.exists(source):  # noqa: PTH110
        return Model.load(source)
    from sensorgraph.registry.store import Registry

    return Registry.nearest().load_uri(str(source))


def read(data: Any, **settings: Any) -> pl.DataFrame:
    """An export as a tidy frame: timestamp, the sensors, and label. Keywords are the `read` settings."""
    return reader.read(data, ReadSettings.parse(settings, "read")).to_frame()


def metrics(labels: Any, scores: Any, alarms: Any = None, *, vus_window: int = 100) -> Json:
    """Every metric, for any tool's scores."""
    columns = {"label": labels, "score": scores} | ({} if alarms is None else {"alarm": alarms})
    if len(lengths := {len(column) for column in columns.values()}) > 1:
        raise SensorgraphError(f"the labels, scores and alarms differ in length: {sorted(lengths)}. Align them.")
    frame = pl.DataFrame(
        {name: pl.Series(np.asarray(column).tolist(), strict=False) for name, column in columns.items()}
    )
    return metrics_of_table(frame, EvaluationSettings.parse({"vus_window": vus_window}))
