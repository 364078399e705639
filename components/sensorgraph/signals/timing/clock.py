"""Find the clock of a history: its step, and whether it must be resampled."""

import numpy as np

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.readings import Readings, clashing_rows, share_of_even_steps
from sensorgraph.core.time import SECOND, microseconds
from sensorgraph.core.types import Array
from sensorgraph.signals.settings import PrepareSettings, Timing
from sensorgraph.signals.timing.timeline import check_periods

ROUND_SECONDS = [
    0.001,
    0.01,
    0.1,
    0.2,
    0.5,
    1,
    2,
    5,
    10,
    15,
    30,
    60,
    120,
    300,
    600,
    900,
    1800,
    3600,
    21600,
    86400,
]
COARSE = "The times look too coarse: set `read.start` and `read.interval`, or `read.time: none`."
MIXED = (
    "Several series seem to share the file: "
    "name the column that tells them apart in `read.sensor_column`."
)
QUIET_FACTOR = 100  # an on-change export is silent while nothing moves, so its gaps may be longer


def find_timing(readings: Readings, settings: PrepareSettings) -> Timing:
    shared = {
        name: getattr(settings, name)
        for name in Timing.model_fields.keys() & type(settings).model_fields
    }
    interval, on_change = readings.interval, bool(readings.notes.get("on_change"))
    resample = settings.resample not in ("auto", "none")
    if resample:
        interval = microseconds(settings.resample)
    elif settings.resample == "auto" and interval and (on_change or _is_uneven(readings, interval)):
        resample, interval = True, _round_period(readings, interval)
    if resample and interval and readings.time is not None:
        check_periods(readings, interval)
    _refuse_shared_times(readings)
    if on_change:
        shared["max_gap"] *= QUIET_FACTOR
    return Timing(**(shared | {"interval": interval, "resample": resample, "on_change": on_change}))


def _is_uneven(readings: Readings, interval: int) -> bool:
    return share_of_even_steps(readings.steps, interval) < 0.5


def _round_period(readings: Readings, interval: int) -> int:
    """Choose a period near the pace of the fastest sensor.

    Many tags' records together are far denser than any one.
    """
    paces = []
    for column in readings.values.T:
        known = np.flatnonzero(~np.isnan(column))
        moves = readings.clock[known[1:][np.diff(column[known]) != 0]]
        paces += [float(np.median(np.diff(moves)))] if len(moves) > 10 else []
    pace = max(interval, min(paces, default=0)) / SECOND
    return round(min(ROUND_SECONDS, key=lambda seconds: abs(np.log(seconds / pace))) * SECOND)


def _refuse_shared_times(readings: Readings) -> None:
    if conflicts := clashing_rows(readings):
        raise SensorgraphError(
            f"{readings.source}: {conflicts:,} of {len(readings):,} rows repeat a time with other "
            "values, and merging would lose them. "
            f"{COARSE if _flow_on(readings.values, len(readings.steps) + 1) else MIXED}"
        )


def _flow_on(values: Array, moments: int) -> bool:
    """Return whether each row follows the one before, and not the row at its place in the moment
    before.
    """
    lag = max(round(len(values) / moments), 2)
    near, far = (
        np.nansum(np.abs(values[rows:] - values[:-rows]), 0) / (len(values) - rows + 1)
        for rows in (1, lag)
    )
    return bool(np.mean(near <= 1.1 * far) >= 0.5)
