"""How far new data lies from the data that a model was trained on."""

import numpy as np

from sensorgraph.data.preparation import Preparation
from sensorgraph.data.readings import Readings

FLOOR = 0.01


def drift(readings: Readings, preparation: Preparation) -> dict[str, float]:
    """By sensor, largest first: the shift of its mean and the growth of its spread, in training deviations."""
    scaler, distances = preparation.scaler, {}
    scaled = (readings.select(preparation.sensors).values - scaler.low) / scaler.span
    for name, column, mean, variance in zip(preparation.sensors, scaled.T, scaler.mean, scaler.covariance.diagonal()):
        if len(known := column[~np.isnan(column)]):
            spread = max(np.sqrt(variance), FLOOR)
            # A short stretch is always narrower than a long history, so only growth counts.
            distances[name] = round(float(np.hypot(known.mean() - mean, max(known.std() - spread, 0)) / spread), 3)
    return dict(sorted(distances.items(), key=lambda item: -item[1]))
