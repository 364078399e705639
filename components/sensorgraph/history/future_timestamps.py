"""Recognise rows that are dated in the future.

One row from a wrong clock would make every later row look late, for good.
"""

import numpy as np

from sensorgraph.core.readings import Readings
from sensorgraph.core.time import UNITS, now
from sensorgraph.core.types import Array

LEAP = 10 * UNITS["min"]
FURTHEST_ZONE = 14 * UNITS["h"]  # ahead of UTC


def is_future_timestamp(rows: Readings, after: int | None = None) -> Array:
    """Return a mask of sorted rows, from the first that leaps into the future.

    A clock that runs steadily ahead does not leap.
    """
    present = now() + (0 if rows.utc else FURTHEST_ZONE)
    before = np.append(after or 0, rows.clock)[:-1]
    return np.logical_or.accumulate(rows.clock > np.maximum(before, present) + LEAP)
