"""Find one sensor that stands still while the others go on."""

import numpy as np

from sensorgraph.core.stretches import runs
from sensorgraph.core.types import Array

LEAST_MOVES = 100
USUAL_PAUSE = 5  # rows; a sensor that often pauses for longer is a set point, or is logged coarsely
STUCK_ROWS = 60
RECURRENCE = 3


def stuck_stretches(column: Array) -> Array:
    """Find where a sensor is stuck, as [stretches, 2].

    Resting at an end of its range, or often at one value, does not count.
    """
    repeats = np.append(False, column[1:] == column[:-1])
    pauses = runs(repeats)
    lengths = pauses[:, 1] - pauses[:, 0]
    long = pauses[lengths >= STUCK_ROWS]
    moves = np.count_nonzero(np.abs(np.diff(column)) > 0)
    if not len(long) or moves < LEAST_MOVES or (lengths > USUAL_PAUSE).sum() > 0.01 * moves:
        return long[:0]
    held = column[long[:, 0]]
    recurs = (held[:, None] == held).sum(1) >= RECURRENCE
    return long[~recurs & (held > np.nanmin(column)) & (held < np.nanmax(column))]
