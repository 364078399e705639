"""Recognise and fill exports that record a tag only when it changes."""

from dataclasses import replace

import numpy as np

from sensorgraph.core.readings import Readings
from sensorgraph.core.stretches import last_true
from sensorgraph.core.types import Array


def looks_compressed(readings: Readings, recorded: Array, long: bool) -> bool:
    """Return whether most tags are silent at most times, and not because a steady logger lost
    values.
    """
    if readings.time is None or len(readings) < 3 or np.median(recorded.mean(0)) > 0.7:
        return False
    return long or bool(np.mean(np.abs(np.diff(readings.time)) == readings.interval) < 0.9)


def forward_fill(readings: Readings, recorded: Array, longest: Array | None = None) -> Readings:
    """Repeat each tag's last record, be that a value or a status, until the next or for its
    `longest` time.
    """
    order = np.argsort(readings.clock, kind="stable")
    values, clock = np.empty_like(readings.values), readings.clock[order]
    for index in range(values.shape[1]):
        latest = last_true(recorded[order, index])
        holds = (
            latest >= 0
            if longest is None
            else (latest >= 0) & (clock - clock[latest] <= longest[index])
        )
        values[order, index] = np.where(holds, readings.values[order[latest], index], np.nan)
    return replace(readings, values=values)
