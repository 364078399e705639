"""How far new data lies from the data that a model was trained on."""

from collections.abc import Sequence

import numpy as np

from sensorgraph.workspace.storage import Array

FLOOR = 0.01  # of the training range; any move of a sensor that never moved would otherwise be infinite


def drift(sensors: Sequence[str], scaled: Array, means: Array, variances: Array) -> dict[str, float]:
    """By sensor, largest first: the shift of its mean and the growth of its spread, in training deviations."""
    distances = {}
    for name, column, mean, variance in zip(sensors, scaled.T, means, variances):
        if len(known := column[~np.isnan(column)]):
            spread = max(np.sqrt(variance), FLOOR)
            # A short stretch is always narrower than a long history, so only growth counts.
            distances[name] = round(float(np.hypot(known.mean() - mean, max(known.std() - spread, 0)) / spread), 3)
    return dict(sorted(distances.items(), key=lambda item: -item[1]))
