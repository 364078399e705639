"""Find where a machine stopped or started, or a part of it switched. No forecast can foresee those jumps."""

import numpy as np

from sensorgraph.core.arrays import thinned
from sensorgraph.core.stretches import covered, runs
from sensorgraph.core.types import Array

OFF = 0.1  # of a column's range. One that switches is hardly ever between this and twice this
GAP = 0.1  # of the share of its rarer state, that may lie there all the same
STAY_ROWS = 15  # a state lasts at least this long, and the jump into it dies away in as many
SAMPLE_ROWS = 20_000


def switching_rows(scaled: Array) -> Array:
    """Return a mask of the rows just after a column went off or on, in a history that spans 0 to 1."""
    sample, switched = scaled[thinned(np.arange(len(scaled)), SAMPLE_ROWS)], np.zeros(len(scaled), bool)
    off, on = (sample < OFF).mean(0), (sample >= 2 * OFF).mean(0)
    for column in np.flatnonzero(1 - off - on < GAP * np.minimum(off, on)):
        states = [runs(is_in_state) for is_in_state in (scaled[:, column] < OFF, scaled[:, column] >= OFF)]
        lasting = [spans[spans[:, 1] - spans[:, 0] >= STAY_ROWS] for spans in states]
        jumps = np.intersect1d(lasting[0], lasting[1])  # one state's end is the other's start
        switched |= covered(np.column_stack([jumps, jumps + STAY_ROWS]), len(scaled)) & (len(jumps) > 2)
    return switched
