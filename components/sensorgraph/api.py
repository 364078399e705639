"""The Python interface. No workspace is needed."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from sensorgraph.calibration.settings import CalibrationSettings
from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.training.settings import TrainSettings
from sensorgraph.core.types import Json
from sensorgraph.detectors.plugins.names import name_of, naming
from sensorgraph.detectors.settings import DetectorSettings
from sensorgraph.evaluation.scored_table import metrics_of_table
from sensorgraph.evaluation.settings import EvaluationSettings
from sensorgraph.lifecycle.borrowing import borrow
from sensorgraph.reading.read import read as read_source
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.wrong_dates import without_strays
from sensorgraph.relations.priors import GraphSettings
from sensorgraph.scoring.model import Model
from sensorgraph.signals.sensors import SensorsSection
from sensorgraph.signals.settings import PrepareSettings
from sensorgraph.training_data.selection import select
from sensorgraph.workspace.paths import find_root

Section = Mapping[str, Any] | None


def fit(
    data: Any,
    detector: Any = "fusion",
    *,
    parameters: Section = None,
    read: Section = None,
    prepare: Section = None,
    train: Section = None,
    graph: Section = None,
    calibration: Section = None,
    sensors: Section = None,
    like: Model | None = None,
) -> Model:
    """Learn from normal history: a pandas or Polars frame, a file, a folder or a glob.

    `detector` is `fusion`, `gslad`, `grelen`, `fusagnet`, `stgaan`, `eh_gam_egan`, `gdn`, `pca`,
    `mahalanobis` or `random`, or one of your own, by its name, its class or as an object.
    `parameters` are its own. The other keywords take the keys of those sections of `params.yaml`:

        model = sensorgraph.fit("history.csv", calibration={"budget": 0.001})
        model = sensorgraph.fit(
            "history.csv", sensors={"wind": {"role": "input"}, "power": {"unit": "kW"}}
        )

    With `like`, nothing is trained: that sister's model is adjusted to `data`, of which a few days
    will do.

    Returns a `Model`. Raises `SensorgraphError` for a bad setting, or data that is unreadable or
    too short.
    """
    described = SensorsSection.parse({"sensors": sensors or {}}, "")
    reading = ReadSettings.parse(read, "read").but(renamed=described.renamed)
    training, priors = TrainSettings.parse(train, "train"), GraphSettings.parse(graph, "graph")
    settings = DetectorSettings.resolve(name_of(detector), parameters or {}, training, priors)
    preparing = PrepareSettings.parse(prepare, "prepare")
    calibrating = CalibrationSettings.parse(calibration, "calibration")
    if like is not None:
        if detector != "fusion" or parameters or train or graph or calibration:
            raise SensorgraphError(
                "`like` takes the detector and its calibration from the sister. Give neither."
            )
        own = without_strays(like.read(data, reading.model_dump(exclude_defaults=True)))
        return borrow(like, select(own, preparing), reading, described)
    with naming(detector):
        return Model.fit(
            read_source(data, reading), settings, reading, preparing, calibrating, described
        )


def load(source: str | os.PathLike[str], detector: Any = None) -> Model:
    """Load a model from a folder, or from an MLflow URI such as `models:/plant@champion` or
    `models:/plant/3`.

    The folder is one that `Model.save` wrote, or that MLflow has downloaded. The registry is that
    of `MLFLOW_TRACKING_URI`, or else of the workspace around the current folder.

    A model of your own detector runs its code. So that must be listed in this workspace, or given
    as `detector`.
    """
    with naming(detector):
        if ":/" not in str(source) or os.path.exists(source):  # noqa: PTH110
            return Model.load(source)
        from sensorgraph.registry.store import Registry

        return Registry(find_root()).load_uri(str(source))


def read(data: Any, **settings: Any) -> pl.DataFrame:
    """Read an export as a Polars frame of `timestamp`, a column for each sensor, and `label`, where
    it has them.

    `data` is a frame, a file, a folder or a glob. Keywords are the `read` settings, such as
    `day_first=True`.
    """
    return read_source(data, ReadSettings.parse(settings, "read")).to_frame()


def metrics(labels: Any, scores: Any, alarms: Any = None, *, vus_window: int = 100) -> Json:
    """Compute every metric, for any tool's scores, as a flat dict.

    An undefined one is None, with `<name>_reason`.

    `labels` are 1 for anomalous, 0 for normal, and empty or negative for unknown. Higher `scores`
    are stranger. Metrics at a threshold, such as `f1`, need `alarms`. `vus_window` is the widest
    buffer around a fault, in rows.
    """
    columns = {"label": labels, "score": scores} | ({} if alarms is None else {"alarm": alarms})
    if len(lengths := {len(column) for column in columns.values()}) > 1:
        raise SensorgraphError(
            f"the labels, scores and alarms differ in length: {sorted(lengths)}. Align them."
        )
    frame = pl.DataFrame(
        {
            name: pl.Series(np.asarray(column).tolist(), strict=False)
            for name, column in columns.items()
        }
    )
    return metrics_of_table(frame, EvaluationSettings.parse({"vus_window": vus_window}))
