"""Estimate in how many of a history's rows a healthy sensor can be expected to have a reading."""

import numpy as np

from sensorgraph.core.types import Array


def expected_coverage(column: Array, is_slow: bool) -> float:
    """Return that share of all rows: none before the sensor was added, and for a slow one only at
    its own pace.
    """
    read = np.flatnonzero(~np.isnan(column))
    if not len(read):
        return 1.0
    pace = np.quantile(np.diff(read), 0.9) if is_slow and len(read) > 1 else 1
    return float((1 - read[0] / len(column)) / pace)
