"""Judge a whole model on rows that it was not trained on."""

from dataclasses import dataclass, replace

import numpy as np

from sensorgraph.data.preparation import in_time_order
from sensorgraph.data.readings import ANOMALOUS, NORMAL, Readings
from sensorgraph.evaluation.injection import inject_faults
from sensorgraph.evaluation.metrics import compute_metrics
from sensorgraph.evaluation.settings import EvaluationSettings
from sensorgraph.model import Model
from sensorgraph.scores import Scores
from sensorgraph.storage import Json
from sensorgraph.workspace import Place


@dataclass(frozen=True)
class Unseen:
    """An asset's raw rows that its new models were not trained on."""

    test: Readings | None
    recent: Readings  # on which models are compared: the history's held-out end, or else the test data

    @classmethod
    def load(cls, place: Place) -> "Unseen":
        files = place.ingested / "test.parquet", place.prepared / "holdout.parquet"
        test, holdout = (Readings.load(file) if file.exists() else None for file in files)
        recent = test if holdout is None else holdout
        assert recent is not None
        return cls(test, recent)

    @property
    def shown(self) -> Readings:
        """The rows that scores and events are written for."""
        return self.recent if self.test is None else self.test


@dataclass(frozen=True)
class Assessment:
    metrics: Json  # `labels` says whether they were "labelled" or "injected"
    scores: Scores
    events: list[Json]


def has_faults(readings: Readings) -> bool:
    return readings.labels is not None and bool((readings.labels == ANOMALOUS).any())


def assess(model: Model, readings: Readings, settings: EvaluationSettings = EvaluationSettings()) -> Assessment:
    """Against the labelled faults if there are any. Otherwise the rows are taken as normal, and faults are injected."""
    if has_faults(readings):
        return _against_labels(model, readings, settings, "labelled")
    readings = in_time_order(readings)
    if readings.labels is None:
        readings = replace(readings, labels=np.full(len(readings), NORMAL, np.int8))
    timing = model.preparation.timing
    stride = max(1, (timing.interval or 0) // (readings.interval or 1)) if timing.resample else 1
    injected = _against_labels(model, inject_faults(readings, settings.seed, stride), settings, "injected")
    # False alarms are counted on the untouched rows, where no injected fault echoes.
    clean = _against_labels(model, readings, settings, "injected").metrics
    rest = {name: value for name, value in injected.metrics.items() if "false_alarm" not in name}
    return replace(injected, metrics=rest | {name: value for name, value in clean.items() if "false_alarm" in name})


def _against_labels(model: Model, readings: Readings, settings: EvaluationSettings, kind: str) -> Assessment:
    scores, events = model.run(readings)
    interval = model.preparation.timing.interval if scores.timed else None
    # A stopped machine raises no alarm by design, which is neither a miss nor a success.
    judged = np.flatnonzero(scores.status != "machine_off")
    judged = judged[np.argsort(scores.clock[judged], kind="stable")]
    metrics = compute_metrics(
        scores.labels[judged], scores.score[judged], scores.alarm[judged], interval, settings, model.calibration.budget
    )
    return Assessment({"labels": kind, **metrics}, scores, events)
