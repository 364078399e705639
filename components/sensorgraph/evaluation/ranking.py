"""Compute metrics over every threshold.

All are exact, by sorting, and treat tied scores as one threshold.
"""

import numpy as np

from sensorgraph.core.stretches import over_runs
from sensorgraph.core.types import Array


def point_adjusted(values: Array, events: Array) -> Array:
    """Give every row of a labelled event the event's highest value (Xu et al. 2018)."""
    adjusted = values.copy()
    for (start, end), highest in zip(events, over_runs(np.maximum, values, events)):
        adjusted[start:end] = highest
    return adjusted


def peaks(values: Array, most: int) -> Array:
    """Choose at most `most` rows that keep the shape of a series: the lowest and highest of each
    stretch.
    """
    if len(values) <= most:
        return np.arange(len(values))
    size = -(-2 * len(values) // most)
    padded = np.pad(values, (0, -len(values) % size), mode="edge").reshape(-1, size)
    extremes = [
        np.nan_to_num(padded, nan=np.inf).argmin(1),
        np.nan_to_num(padded, nan=-np.inf).argmax(1),
    ]
    return np.unique(np.arange(len(padded)) * size + extremes)


class Ranking:
    def __init__(self, labels: Array, scores: Array) -> None:
        order = np.argsort(-scores)
        ordered = scores[order]
        last = np.flatnonzero(np.append(ordered[1:] != ordered[:-1], True))
        self.flagged, self.hits = last + 1, np.cumsum(labels[order])[last]
        self.recall, self.precision = self.hits / self.hits[-1], self.hits / self.flagged

    def auc_pr(self) -> float:
        return float(np.diff(self.recall, prepend=0) @ self.precision)

    def auc_roc(self) -> float:
        false = self.flagged - self.hits
        return float(np.trapezoid(np.append(0, self.recall), np.append(0, false / false[-1])))

    def best_f1(self) -> float:
        return float((2 * self.hits / (self.flagged + self.hits[-1])).max())
