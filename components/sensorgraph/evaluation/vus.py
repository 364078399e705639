"""Volume under the range-based ROC and PR surfaces (Paparrizos et al. 2022), as TSB-AD defines
it.
"""

import numpy as np

from sensorgraph.core.stretches import over_runs, runs
from sensorgraph.core.types import Array

THRESHOLDS = 250


def volumes(labels: Array, scores: Array, window: int) -> tuple[float, float]:
    """Compute VUS-ROC and VUS-PR.

    Each row is binned once by the first threshold that flags it; the rest is counting.
    """
    rows, events, positives = len(labels), runs(labels), labels.sum()
    thresholds = np.sort(-scores)[np.linspace(0, rows - 1, THRESHOLDS).astype(int)]
    first_flagged = np.searchsorted(thresholds, -scores).astype(np.int16)

    def cumulative(bins: Array, weights: Array | None = None) -> Array:
        return np.cumsum(np.bincount(bins, weights, THRESHOLDS))

    flagged, core = cumulative(first_flagged), cumulative(first_flagged[labels])
    normal = np.flatnonzero(~labels)
    nearest, second = _two_nearest(normal, events)
    order = np.argsort(nearest)
    nearest, second, normal_bins = nearest[order], second[order], first_flagged[normal[order]]

    roc, pr = [], []
    for size in range(window + 1):
        reach = size // 2
        near = np.searchsorted(nearest, reach, "right")
        # A row near an event is partly anomalous. Two events' shares always add up to a whole.
        share = np.where(second[:near] <= reach, 1, np.sqrt(1 - nearest[:near] / max(size, 1)))
        buffered = cumulative(normal_bins[:near], share)
        apart = events[1:, 0] - events[:-1, 1] >= 2 * reach
        spans = np.column_stack(
            [events[np.append(True, apart), 0] - reach, events[np.append(apart, True), 1] + reach]
        )
        found = cumulative(over_runs(np.minimum, first_flagged, spans.clip(0, rows))) / len(spans)

        hits, relevant = core + buffered, positives + buffered / 2
        recall = np.minimum(hits / relevant, 1) * found
        roc.append(
            np.trapezoid(np.r_[0, recall, 1], np.r_[0, (flagged - hits) / (rows - relevant), 1])
        )
        pr.append(np.diff(recall, prepend=0) @ (hits / flagged))
    return float(np.mean(roc)), float(np.mean(pr))


def _two_nearest(rows: Array, events: Array) -> Array:
    far = [np.inf, np.inf]
    lasts, firsts = np.r_[np.negative(far), events[:, 1] - 1], np.r_[events[:, 0], far]
    after = np.searchsorted(firsts, rows)
    distances = [
        rows - lasts[after],
        rows - lasts[after + 1],
        firsts[after] - rows,
        firsts[after + 1] - rows,
    ]
    return np.sort(distances, axis=0)[:2]
