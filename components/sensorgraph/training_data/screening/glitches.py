"""Find single readings that no process made: error codes, impossible values and spikes."""

import numpy as np

from sensorgraph.core.stretches import RECURRENCE, runs
from sensorgraph.core.types import Array
from sensorgraph.signals.kinds.measurement import is_usual_code

ABSURD = 1e30  # near the limit of a float
SMALLEST_CODE = 250

TAIL = 0.01  # of the readings; more than this far out is a pattern of the process
GAP = 3.0  # times the range of all nearer readings. A heavy tail thins out, and leaves no such gap
LEAST_VALUES = 10  # a sensor with fewer is a switch or a sparse count, whose rare values are real
SPIKE_ROWS = 2
MOST_IMPOSSIBLE = 0.3  # of a sensor's readings
ABSURDLY_HIGH = 5  # times the highest of the other readings. A plateau of the load may be that high
SHIFT = 1.5  # standard deviations, by which a state of the machine moves some other sensor


def error_codes(column: Array) -> list[float]:
    """Find values that loggers write for "no reading", where they lie well outside this sensor's
    other readings.
    """
    known = column[~np.isnan(column)]
    suspect = np.abs(known) > SMALLEST_CODE
    suspect[suspect] = is_usual_code(known[suspect]) | (np.abs(known[suspect]) > ABSURD)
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


def impossible_values(values: Array) -> Array:
    """Find the readings that lie far from all others of their sensor, however long they last.

    They are negative and far below the others, or one value far above them. Unlike a state of the
    machine, they leave the other sensors as they were. Returns a mask of [rows, sensors].
    """
    found = np.column_stack([_detached(column) for column in values.T])
    for sensor in np.flatnonzero(found.any(0)):
        during = found[:, sensor]
        sound = np.ma.masked_invalid(np.where(found, np.nan, values))
        otherwise = sound[~during]
        shifts = np.abs(sound[during].mean(0) - otherwise.mean(0)) / otherwise.std(0)
        is_a_state = (shifts > SHIFT).filled(False).any() and during.sum() > SPIKE_ROWS
        if is_a_state or _by_the_clock(runs(during)[:, 0]):
            found[:, sensor] = False
    return found


def _detached(column: Array) -> Array:
    ordered = np.sort(column[~np.isnan(column)]).astype(float)
    tail = int(MOST_IMPOSSIBLE * len(ordered))
    core = ordered[tail : len(ordered) - tail]
    if np.count_nonzero(np.diff(core)) < LEAST_VALUES:
        return np.zeros(len(column), bool)
    top = ordered[ordered < ordered[-1]][-1]
    is_plateau = ordered[-1] == ordered[-1 - SPIKE_ROWS] and ordered[-1] > ABSURDLY_HIGH * abs(top)
    highest = top if is_plateau and ordered[-1] - top > GAP * (top - ordered[0]) else np.inf
    lowest = -_last_before_gap(-ordered[tail::-1], -min(highest, ordered[-1]))
    is_low = column < min(lowest, 0)
    return np.asarray(is_low | (column > highest))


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
