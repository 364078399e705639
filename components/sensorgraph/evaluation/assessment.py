"""Judge a whole model on rows that it was not trained on."""

from dataclasses import dataclass, replace

import numpy as np

from sensorgraph.core.labels import ANOMALOUS, NORMAL
from sensorgraph.core.names import key
from sensorgraph.core.readings import Readings, in_time_order
from sensorgraph.core.types import Json
from sensorgraph.evaluation.incident_metrics import incident_metrics
from sensorgraph.evaluation.injection import inject_faults
from sensorgraph.evaluation.metrics import compute_metrics
from sensorgraph.evaluation.settings import EvaluationSettings
from sensorgraph.scoring.model import Detections, Model


@dataclass(frozen=True)
class Assessment:
    metrics: Json  # `labels` says whether they were "labelled" or "injected"
    detections: Detections
    untouched: Detections | None = None  # of the rows as they were, if faults were injected


def has_faults(readings: Readings) -> bool:
    return readings.labels is not None and bool((readings.labels == ANOMALOUS).any())


def assess(
    model: Model, readings: Readings, settings: EvaluationSettings = EvaluationSettings()
) -> Assessment:
    """Measure a model against the labelled faults.

    Without any, the rows are taken as normal and faults are injected.
    """
    if has_faults(readings):
        return _against_labels(model, readings, settings, "labelled")
    readings = in_time_order(readings)
    if readings.labels is None:
        readings = replace(readings, labels=np.full(len(readings), NORMAL, np.int8))
    injected = _against_labels(
        model, with_faults(model, readings, settings.seed), settings, "injected"
    )
    # False alarms are counted on the untouched rows, where no injected fault echoes.
    clean = _against_labels(model, readings, settings, "injected")
    metrics = {name: value for name, value in injected.metrics.items() if "false_" not in name}
    metrics |= {
        name: value
        for name, value in clean.metrics.items()
        if "false_" in name or name == "incidents"
    }
    for name in ("faults_found", "incident_delay_rows", "incident_delay_seconds"):
        metrics |= {
            name: None,
            f"{name}_reason": "injected faults lie too close together to be separate incidents",
        }
    return replace(injected, metrics=metrics, untouched=clean.detections)


def with_faults(
    model: Model, readings: Readings, seed: int, first_kind: int = 0, strength: float = 1
) -> Readings:
    """Inject faults into rows in time order: only into sensors that the model has, and that have a
    spread to go by.
    """
    timing, signals = model.preparation.timing, model.preparation.signals
    stride = max(1, (timing.interval or 0) // (readings.interval or 1)) if timing.resample else 1
    exposed = {key(sensor) for sensor in signals.sensors if signals.kind(sensor).has_range}
    spared = [sensor for sensor in readings.sensors if exposed and key(sensor) not in exposed]
    return inject_faults(readings, seed, stride, spared, first_kind, strength)


def _against_labels(
    model: Model, readings: Readings, settings: EvaluationSettings, kind: str
) -> Assessment:
    detections = model.detect(readings)
    scores = detections.scores
    interval = model.preparation.timing.interval if scores.timed else None
    # A stopped machine raises no alarm by design, which is neither a miss nor a success.
    judged = np.flatnonzero(scores.status != "machine_off")
    judged = judged[np.argsort(scores.clock[judged], kind="stable")]
    metrics = compute_metrics(
        scores.labels[judged], scores.score[judged], scores.alarm[judged], interval, settings
    )
    metrics |= incident_metrics(
        detections.incidents, scores.clock[judged], scores.labels[judged], interval
    )
    return Assessment({"labels": kind, **metrics}, detections)
