"""Find single readings that no process made: error codes, and spikes."""

import numpy as np

from sensorgraph.core.stretches import RECURRENCE, runs
from sensorgraph.core.types import Array
from sensorgraph.signals.kinds.measurement import USUAL_CODES

ABSURD = 1e30  # near the limit of a float

TAIL = 0.01  # of the readings; more than this far out is a pattern of the process
GAP = 3.0  # times the range of all nearer readings. A heavy tail thins out, and leaves no such gap
LEAST_VALUES = 10  # a sensor with fewer is a switch or a sparse count, whose rare values are real
SPIKE_ROWS = 2


def error_codes(column: Array) -> list[float]:
    """Find values that loggers write for "no reading", where they lie well outside this sensor's
    other readings.
    """
    known = column[~np.isnan(column)]
    size = np.abs(known)
    suspect = size >= USUAL_CODES.min()
    suspect[suspect] = np.isin(size[suspect].astype(np.float32), USUAL_CODES) | (
        size[suspect] > ABSURD
    )
    if not suspect.any() or suspect.all():
        return []
    low, high = np.quantile(known[~suspect], [0.001, 0.999]).astype(float)
    codes = []
    for value in np.unique(known[suspect]).tolist():
        impossible_sign = value < 0 <= low
        far_out = high > low and not low - (high - low) <= value <= high + (high - low)
        if impossible_sign or far_out or abs(value) > ABSURD:
            codes.append(value)
    return codes


def spikes(values: Array) -> Array:
    """Find brief, far-out readings of one sensor alone, as a mask.

    Those that come by the clock, as a job's do, are none.
    """
    far = np.array([_far_out(column) for column in values.T]).T
    alone = far.sum(1) == 1
    found = np.zeros(values.shape, bool)
    for sensor in np.flatnonzero(far.any(0)):
        brief = [
            (start, end) for start, end in runs(far[:, sensor] & alone) if end - start <= SPIKE_ROWS
        ]
        if not _by_the_clock(np.array([start for start, _ in brief])):
            for start, end in brief:
                found[start:end, sensor] = True
    return found


def _far_out(column: Array) -> Array:
    ordered = np.sort(column[~np.isnan(column)]).astype(float)
    tail = max(round(TAIL * len(ordered)), RECURRENCE)
    core = ordered[tail:-tail]
    if np.count_nonzero(np.diff(core)) < LEAST_VALUES:
        return np.zeros(len(column), bool)
    highest = _last_before_gap(ordered[-tail - 1 :], core[0])
    lowest = -_last_before_gap(-ordered[tail::-1], -core[-1])
    return (column > highest) | (column < lowest)


def _last_before_gap(rising: Array, other_end: float) -> float:
    gaps = np.flatnonzero(np.diff(rising) > GAP * (rising[:-1] - other_end))
    return float(rising[gaps[0]]) if len(gaps) else np.inf


def _by_the_clock(starts: Array) -> bool:
    waits = np.diff(starts)
    return len(starts) >= RECURRENCE and bool(
        np.mean(np.abs(waits - np.median(waits)) <= 1 + 0.1 * np.median(waits)) > 0.7
    )
