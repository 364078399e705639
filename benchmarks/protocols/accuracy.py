"""Judge a detector's row scores on public data. It gets the default settings, and sees no label."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness.suite import Figures
from benchmarks.protocols.public_sets import causes_file, entities_of, load
from sensorgraph.calibration.settings import CalibrationSettings
from sensorgraph.core.readings import Readings, concatenate
from sensorgraph.core.stretches import runs
from sensorgraph.core.training.settings import TrainSettings
from sensorgraph.detectors.settings import DetectorSettings
from sensorgraph.evaluation.assessment import assess
from sensorgraph.evaluation.metrics import compute_metrics
from sensorgraph.scoring.model import Model
from sensorgraph.signals.settings import PrepareSettings

METRICS = ("auc_pr", "random_auc_pr", "f1", "false_alarm_rate", "pa_f1", "oracle_pa_f1")
Keywords = Mapping[str, Any]  # as those of `sensorgraph.fit`


def fit(history: Readings, detector: str, keywords: Keywords, seed: int) -> Model:
    training = TrainSettings(**keywords.get("train", {}), seed=seed)
    return Model.fit(
        history,
        DetectorSettings.resolve(detector, keywords.get("parameters", {}), training),
        preparing=PrepareSettings.parse(keywords.get("prepare")),
        calibrating=CalibrationSettings.parse(keywords.get("calibration")),
    )


def measure(
    data: Path, entity: str, detector: str, keywords: Keywords, seed: int, rows: int | None = None
) -> Figures:
    """Measure a detector that is trained on the history, or on its newest `rows`."""
    history, test = load(data, entity)
    if rows:
        history = history.take(slice(-rows, None))
    start = time.process_time()
    model = fit(replace(history, labels=None), detector, keywords, seed)
    minutes = (time.process_time() - start) / 60
    assessment = assess(model, test)
    figures = {name: assessment.metrics[name] for name in METRICS} | {"minutes": minutes}
    if (file := causes_file(data, entity)).exists():
        contributions = np.nan_to_num(assessment.detections.scores.contribution)
        z_scores = np.abs(test.values - history.values.mean(0)) / (history.values.std(0) + 1e-6)
        figures["hit_rate"], figures["ndcg"] = _ranking_quality(contributions, file, test)
        figures["z hit_rate"], figures["z ndcg"] = _ranking_quality(z_scores, file, test)
    return figures


def measure_joined(data: Path, name: str, detector: str, keywords: Keywords, seed: int) -> Figures:
    """Follow the papers' protocol for MSL and SMAP: all channels end to end, under one model."""
    histories, tests = zip(*(load(data, entity) for entity in entities_of(data, name)))
    model = fit(replace(concatenate(histories), labels=None), detector, keywords, seed)
    metrics = assess(model, concatenate(tests)).metrics
    return {name: metrics[name] for name in METRICS}


def measure_isolation_forest(data: Path, entity: str, seed: int) -> Figures:
    """Measure PyOD's isolation forest, with a threshold from the history's last fifth."""
    from pyod.models.iforest import IForest

    history, test = load(data, entity)
    means = np.nanmean(history.values, 0)
    normal = np.where(np.isnan(history.values), means, history.values)
    training, held_out = np.split(normal, [round(0.8 * len(normal))])
    forest = IForest(random_state=seed).fit(training)
    threshold = np.quantile(forest.decision_function(held_out), 1 - CalibrationSettings().budget)
    scores = forest.decision_function(np.where(np.isnan(test.values), means, test.values))
    metrics = compute_metrics(test.labels, scores, scores > threshold, test.interval)
    return {name: metrics[name] for name in METRICS}


def _ranking_quality(evidence: np.ndarray, file: Path, test: Readings) -> tuple[float, float]:
    """Return HitRate@100% and NDCG@100% of sensors ranked by their evidence over each fault."""
    hit_rates, gains = [], []
    for rows, causes in _labelled_causes(file, test.labels):
        ranking = np.argsort(-evidence[rows].sum(0), kind="stable")
        hits = np.isin(ranking[: len(causes)], causes)
        discount = 1 / np.log2(np.arange(len(causes)) + 2)
        hit_rates.append(hits.mean())
        gains.append(hits @ discount / discount.sum())
    return np.mean(hit_rates), np.mean(gains)


def _labelled_causes(file: Path, labels: np.ndarray) -> Iterator[tuple[slice, list[int]]]:
    """Parse lines of `start-end:sensors`.

    The sets differ on whether `end` is included, so the labels bound it.
    """
    faults = runs(labels == 1)
    for line in file.read_text().split():
        span, sensors = line.split(":")
        start, end = map(int, span.split("-"))
        touched = faults[(faults[:, 0] <= end) & (faults[:, 1] > start)]
        if len(touched):
            rows = slice(max(start, touched[0, 0]), min(end + 1, touched[-1, 1]))
            yield rows, [int(sensor) - 1 for sensor in sensors.split(",")]
