"""Measure how far new data lies from the data that a model was trained on."""

import numpy as np

from sensorgraph.core.readings import Readings
from sensorgraph.signals.preparation import Preparation
from sensorgraph.signals.timing.timeline import Timeline

# of the training range; any move of a sensor that never moved would otherwise be infinite
FLOOR = 0.01


def drift(readings: Readings, preparation: Preparation) -> dict[str, float]:
    """Measure each sensor's drift, largest first: its mean's shift and its spread's growth, in
    training deviations.
    """
    signals, scaler = preparation.signals, preparation.scaler
    steps = Timeline(signals, preparation.timing).push(readings.select(signals.sensors), final=True)
    scaled = scaler.scale(steps.readings.values)
    distances: dict[str, float] = {}
    for name, column, mean, std in zip(signals.columns, scaled.T, scaler.mean, scaler.std):
        if len(known := column[~np.isnan(column)]):
            spread = max(std, FLOOR)
            # A short stretch is always narrower than a long history, so only growth counts.
            distance = np.hypot(known.mean() - mean, max(known.std() - spread, 0)) / spread
            distances[name] = max(round(float(distance), 3), distances.get(name, 0))
    return dict(sorted(distances.items(), key=lambda item: -item[1]))
