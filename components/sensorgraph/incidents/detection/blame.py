"""Weigh each sensor's part of a detector's score by how far its reading has gone."""

import numpy as np

from sensorgraph.core.types import Array
from sensorgraph.signals.scaling.scaler import NOISE_FLOOR, Scaler

# Of a sensor's level. One that hardly moved in history, such as a memory size, leaves its range for
# a trifle.
TRIFLE = 0.01
TELLING_DEVIATIONS = 10  # at which a sensor's part of the score counts fourfold


def weighed(contribution: Array, values: Array, scaler: Scaler) -> Array:
    """Weigh each contribution, [rows, columns], by the size of its value's deviation.

    The score clips and saturates, so that to it all large deviations look alike. Their size comes
    back here.
    """
    mean = scaler.low + scaler.mean * scaler.span
    usual = (scaler.std + NOISE_FLOOR) * scaler.span + TRIFLE * np.abs(mean)
    weight = np.abs(values - mean)
    weight *= 1 / (TELLING_DEVIATIONS * usual)
    np.minimum(weight, 1e8, out=weight)  # a reading of 1e38 would overflow
    np.fmax(weight, 0, out=weight)  # a missing one
    weight += 1
    weight *= weight
    weight *= contribution
    return np.asarray(weight)
