"""Hold out a fifth of the history, for a detector that costs too much to fit more than once."""

import numpy as np

from sensorgraph.core.types import Array

HELD_OUT = 0.2
STRETCHES = 5


def is_held_out(targets: int) -> Array:
    """Choose the rows to hold out: the end of each stretch of history.

    Its last end alone would show one season.
    """
    return np.arange(targets) * STRETCHES / targets % 1 >= 1 - HELD_OUT


def split_targets(targets: Array) -> tuple[Array, Array]:
    """Return the targets to train on, and those to hold out."""
    held_out = is_held_out(len(targets))
    return targets[~held_out], targets[held_out]
