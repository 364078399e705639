"""How well sensors are ranked against the causes that SMD's and ASD's publishers name."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sensorgraph.reading.readings import Readings
from sensorgraph.reading.stretches import runs
from sensorgraph.scoring.scores import Scores


def labelled_causes(file: Path, labels: np.ndarray) -> Iterator[tuple[slice, list[int]]]:
    """Lines read `start-end:sensors`. The sets differ on whether `end` is included, so the labels bound it."""
    events = runs(labels == 1)
    for line in file.read_text().split():
        span, sensors = line.split(":")
        start, end = map(int, span.split("-"))
        touched = events[(events[:, 0] <= end) & (events[:, 1] > start)]
        if len(touched):
            yield (
                slice(max(start, touched[0, 0]), min(end + 1, touched[-1, 1])),
                [int(s) - 1 for s in sensors.split(",")],
            )


def measure(file: Path, history: Readings, test: Readings, scores: Scores) -> dict[str, float]:
    """HitRate@100% and NDCG@100%, as means over events. A ranking sums its evidence over the event's rows."""
    z_scores = np.abs(test.values - history.values.mean(0)) / (history.values.std(0) + 1e-6)
    results = {}
    for prefix, evidence in [("", np.nan_to_num(scores.contribution)), ("z_", z_scores)]:
        rates, gains = [], []
        for rows, causes in labelled_causes(file, test.labels):
            hits = np.isin(np.argsort(-evidence[rows].sum(0), kind="stable")[: len(causes)], causes)
            discount = 1 / np.log2(np.arange(len(causes)) + 2)
            rates.append(hits.mean())
            gains.append(hits @ discount / discount.sum())
        results |= {f"{prefix}hit_rate": float(np.mean(rates)), f"{prefix}ndcg": float(np.mean(gains))}
    return results
