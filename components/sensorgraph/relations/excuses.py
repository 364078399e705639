"""Excuse the readings that unfamiliar inputs have driven out of the training data.

Nothing says how such a sensor should behave there. Only inputs can excuse it, and only within a
multiple of the distance that they account for, so a larger fault still shows.
"""

from dataclasses import replace

import numpy as np

from sensorgraph.relations.model import RelationModel
from sensorgraph.signals.residuals import USUAL_RANGE
from sensorgraph.signals.rows import Quality, Rows

REACH = (
    4.0  # times as far beyond its range as the inputs may drive it, since a curve may bend upwards
)


def with_excuses(relations: RelationModel, rows: Rows) -> Rows:
    """Flag the excused readings of some rows."""
    preparation = relations.preparation
    if not preparation.is_input.any():
        return rows
    low, high = np.transpose(preparation.ranges) - preparation.signals.origins
    is_outside = (rows.values < low) | (rows.values > high)
    unfamiliar = np.flatnonzero((is_outside & preparation.is_input).any(1))
    if not len(unfamiliar):
        return rows

    implied = relations.residuals(rows.take(unfamiliar), basis="inputs")
    lowest = implied.expected - USUAL_RANGE * implied.std
    highest = implied.expected + USUAL_RANGE * implied.std
    observed = implied.observed
    is_excused = (observed > high) & (observed - high < REACH * (highest - high))
    is_excused |= (observed < low) & (low - observed < REACH * (low - lowest))
    quality = rows.quality.copy()
    quality[unfamiliar] |= np.uint16(Quality.EXCUSED) * (is_excused & ~preparation.is_input)
    return replace(rows, quality=quality)
