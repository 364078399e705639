"""Choose the rows of a history to train on, and those to hold out."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sensorgraph.errors import SensorgraphError
from sensorgraph.preparation.settings import PrepareSettings
from sensorgraph.reading.labels import ANOMALOUS, NORMAL, UNKNOWN
from sensorgraph.reading.readings import Readings, in_time_order
from sensorgraph.workspace.schema import microseconds
from sensorgraph.workspace.storage import Array

MIN_ROWS = 50


def split(
    readings: Readings, settings: PrepareSettings, hold_out: bool, alarms: Sequence[Sequence[int | str]] = ()
) -> tuple[Readings, Array, Readings | None]:
    """The sorted history, which of its rows to train on, and the most recent part if one is held out."""
    readings = in_time_order(readings)
    labels = np.full(len(readings), NORMAL, np.int8) if readings.labels is None else readings.labels
    doubted = readings.within(settings.exclude) | (readings.within(alarms) & ~readings.within(settings.accept))
    normal = _in_look_back(readings, settings) & ~doubted & (labels != ANOMALOUS)
    if not hold_out or normal.sum() < MIN_ROWS:
        return readings, normal, None
    cut = np.flatnonzero(normal)[round(normal.sum() * (1 - settings.holdout))]
    # Whoever gives a history declares it normal, so only what we set aside is unknown here.
    labels = np.select([labels == ANOMALOUS, doubted], [ANOMALOUS, UNKNOWN], NORMAL).astype(np.int8)
    normal[cut:] = False
    return readings, normal, replace(readings, labels=labels).take(slice(cut, None))


def _in_look_back(readings: Readings, settings: PrepareSettings) -> Array:
    clock, chosen = readings.clock, np.ones(len(readings), bool)
    if readings.time is None and (settings.skip_start or isinstance(settings.look_back, str)):
        raise SensorgraphError(
            f"{readings.source}: it has no times, so give `prepare.look_back` in rows and no `skip_start`."
        )
    if settings.skip_start:
        chosen &= clock >= clock[0] + microseconds(settings.skip_start)
    if isinstance(settings.look_back, str):
        chosen &= clock > clock[-1] - microseconds(settings.look_back)
    elif settings.look_back:
        chosen[: -settings.look_back] = False
    return chosen
