"""Find rows in which a logger wrote zero for everything."""

import numpy as np

from sensorgraph.core.stretches import runs
from sensorgraph.core.types import Array

# A machine whose sensors all read zero at rest does so often, for a while each time, and for a fair
# share of its life.
LEAST_STOPS = 4
LEAST_STOP_ROWS = 5
LEAST_SHARE = 0.02


def outages(values: Array) -> Array:
    """Return a mask of the rows in which every sensor reads zero, unless the machine often rests
    so.
    """
    zero = ((values == 0) | np.isnan(values)).all(1) & (values == 0).any(1)
    if zero.all() or not zero.any():
        return np.zeros(len(values), bool)
    usually_reading = (np.abs(values[~zero]) > 0).mean(0) > 0.5
    if usually_reading.sum() < 2:  # sparse counts are all zero by chance
        return np.zeros(len(values), bool)
    zero &= (values[:, usually_reading] == 0).sum(1) > usually_reading.sum() / 2
    lengths = np.diff(runs(zero))
    stops = lengths[lengths >= LEAST_STOP_ROWS]
    is_routine = len(stops) >= LEAST_STOPS and stops.sum() >= LEAST_SHARE * len(values)
    return zero & (not is_routine)
