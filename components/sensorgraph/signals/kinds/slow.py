"""Sensors that are read far less often than the rest, such as a lab value.

Each reading stands until the next.
"""

import numpy as np

from sensorgraph.core.types import Array

LEAST_READINGS = 5
REGULAR = 2.0  # nine waits in ten are within this many usual ones; random losses scatter more
PATIENCE = 3.5  # long waits, before the sensor counts as dropped out: room for two lost readings


def waits(column: Array, clock: Array, step: int) -> Array:
    """Return the steps from each reading to the next."""
    between = np.diff(clock[~np.isnan(column)]) / step
    return between[between > 0]


def is_slow(waited: Array) -> bool:
    if len(waited) < LEAST_READINGS - 1:
        return False
    usual, long = np.quantile(waited, [0.5, 0.9])
    return bool(round(usual) >= 2 and long <= REGULAR * usual)


def rows_to_hold(waited: Array) -> int:
    return int(np.ceil(PATIENCE * np.quantile(waited, 0.9))) if len(waited) else 0
