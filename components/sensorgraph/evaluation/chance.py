"""What alarms that are raised at random can be expected to score."""

import numpy as np

from sensorgraph.core.types import Array


def expected_pa_f1(lengths: Array, normal_rows: int, rate: float) -> float:
    """Return the expected point-adjusted F1 of alarms on a random share of the rows, for events of
    these lengths.

    F1 = 2 found / (found + anomalous + false). The law of the rows found is exact. The false alarms
    are binomial, and enter by their mean and variance.
    """
    anomalous = int(lengths.sum())
    chances, most = np.zeros(anomalous + 1), 0  # by the number of rows found
    chances[0] = 1
    for length in np.sort(lengths).tolist():
        if_found = chances[: most + 1] * (1 - (1 - rate) ** length)
        chances[: most + 1] -= if_found
        chances[length : most + length + 1] += if_found
        most += length
    found, false = np.arange(anomalous + 1), rate * normal_rows
    total = found + anomalous + false
    return float(chances @ (2 * found / total * (1 + false * (1 - rate) / total**2)))
