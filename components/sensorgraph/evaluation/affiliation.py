"""Affiliation F1 (Huet et al. 2022): how much nearer alarms lie to events than chance would put
them.
"""

import numpy as np

from sensorgraph.core.stretches import runs
from sensorgraph.core.types import Array

# The integrands are linear between quarters of a row, so their midpoints give the exact integral.
QUARTERS = np.arange(4) / 4 + 1 / 8


def affiliation_f1(labels: Array, alarms: Array) -> float:
    if not alarms.any():
        return 0.0
    events, raised = runs(labels), runs(alarms)
    # each event owns the rows nearest to it
    borders = np.r_[0, (events[:-1, 1] + events[1:, 0]) / 2, len(labels)]

    def points(mask: Array) -> tuple[Array, Array]:
        at = (np.flatnonzero(mask)[:, None] + QUARTERS).ravel()
        return at, np.searchsorted(borders, at) - 1

    def mean_chance(zone: Array, start: Array, end: Array, distance: Array) -> float:
        """Compute the chance that a uniform point of the zone lies further from [start, end],
        averaged by zone.
        """
        low, high = borders[zone], borders[zone + 1]
        further = ((start - distance - low).clip(0) + (high - end - distance).clip(0)) / (
            high - low
        )
        sums, counts = np.bincount(zone, np.where(distance == 0, 1, further)), np.bincount(zone)
        return float(np.mean(sums[counts > 0] / counts[counts > 0]))

    at, zone = points(alarms)
    start, end = events[zone].T
    precision = mean_chance(zone, start, end, np.maximum(start - at, at - end).clip(0))

    at, zone = points(labels)
    following = np.searchsorted(raised[:, 0], at)
    before = np.append(-np.inf, raised[:, 1])[following]
    after = np.append(raised[:, 0], np.inf)[following]
    back = np.where(before > borders[zone], (at - before).clip(0), np.inf)
    ahead = np.where(after < borders[zone + 1], after - at, np.inf)
    recall = mean_chance(zone, at, at, np.minimum(back, ahead))
    return 2 * precision * recall / (precision + recall) if precision + recall else 0.0
