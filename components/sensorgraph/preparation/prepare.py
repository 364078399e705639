"""Fit, on the normal part of a history, the preparation that a model applies to raw rows."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sensorgraph.errors import SensorgraphError, listed
from sensorgraph.preparation.history import History
from sensorgraph.preparation.scaling import Scaler, Scaling
from sensorgraph.preparation.selection import MIN_ROWS
from sensorgraph.preparation.settings import PrepareSettings, Timing
from sensorgraph.preparation.timeline import Timeline, check_periods
from sensorgraph.reading.readings import Readings
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.workspace.schema import SECOND, microseconds
from sensorgraph.workspace.storage import Array, Json

log = logging.getLogger("sensorgraph")

BLOCK_CELLS = 1 << 18
ROUND_SECONDS = [0.001, 0.01, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 21600, 86400]
QUIET_FACTOR = 100  # an on-change export is silent while nothing moves, so its gaps may be longer


@dataclass(frozen=True)
class Preparation:
    sensors: tuple[str, ...]
    read: ReadSettings  # how the history's files were read
    timing: Timing
    scaler: Scaler
    period: tuple[int | str, int | str]  # the first and last row of the training data

    def to_json(self) -> Json:
        return {
            "sensors": self.sensors,
            "read": self.read.model_dump(mode="json", exclude_defaults=True),
            "timing": self.timing.model_dump(mode="json"),
            "period": self.period,
            "scaler": {
                name: np.where(np.isnan(a), np.array(None), a).tolist() for name, a in vars(self.scaler).items()
            },
        }

    @classmethod
    def from_json(cls, stored: Json) -> "Preparation":
        scaler = Scaler(**{name: np.array(values, float) for name, values in stored["scaler"].items()})
        read, timing = ReadSettings.parse(stored["read"]), Timing.parse(stored["timing"])
        return cls(tuple(stored["sensors"]), read, timing, scaler, tuple(stored["period"]))


def prepare(
    readings: Readings, normal: Array, settings: PrepareSettings, read: ReadSettings
) -> tuple[Preparation, History]:
    """Fit on the `normal` rows of a sorted history."""
    _require_rows(readings, int(normal.sum()))
    first, last = (readings.moment(tick) for tick in readings.clock[normal][[0, -1]])
    readings = _keep(readings, normal)
    timing = _timing(readings, settings)
    steps = Timeline(readings.sensors, timing).push(readings, final=True)
    values = steps.readings.values
    alive = ~np.isnan(values[steps.usable]).all(0)
    usable = steps.usable & (np.isnan(values).sum(1) - (~alive).sum() <= alive.sum() / 2)
    _require_rows(readings, int(usable.sum()))
    rows = _keep(steps.readings, usable)
    alive = ~np.isnan(rows.values).all(0)
    if not alive.all():
        log.warning("%s: left out for having no values: %s", rows.source, listed(np.compress(~alive, rows.sensors)))
        rows = rows.select([rows.sensors[column] for column in np.flatnonzero(alive)])

    scaler = Scaler.fit(rows.values)
    # History defines what is finely rounded, so none of it is in doubt for that.
    scaling, block = Scaling(replace(scaler, grids=scaler.grids[:, :1] * np.nan)), block_rows(rows.sensors)
    scaled = np.concatenate([scaling.push(rows.values[i : i + block])[0] for i in range(0, len(rows), block)])
    read = read.model_copy(update={"day_first": rows.notes.get("day_first", read.day_first)})
    preparation = Preparation(rows.sensors, read, timing, scaler, (first, last))
    assert rows.starts is not None
    return preparation, History(rows.sensors, np.ascontiguousarray(scaled), rows.starts)


def block_rows(sensors: Sequence[str]) -> int:
    return max(BLOCK_CELLS // len(sensors), 256)


def _keep(readings: Readings, kept: Array) -> Readings:
    """Only these rows, with a new segment after each stretch left out."""
    starts = np.append(True, ~kept[:-1])
    marked = replace(readings, starts=starts if readings.starts is None else starts | readings.starts)
    return marked if kept.all() else marked.take(kept)


def _require_rows(readings: Readings, rows: int) -> None:
    if rows < MIN_ROWS:
        raise SensorgraphError(
            f"{readings.source}: too little data. {rows} of {len(readings)} rows are usable for training, and at "
            f"least {MIN_ROWS} are needed. Add history, or exclude less of it."
        )


def _timing(readings: Readings, settings: PrepareSettings) -> Timing:
    shared = {name: getattr(settings, name) for name in Timing.model_fields.keys() & type(settings).model_fields}
    interval, on_change = readings.interval, bool(readings.notes.get("on_change"))
    resample = settings.resample not in ("auto", "none")
    if resample:
        interval = microseconds(settings.resample)
    elif settings.resample == "auto" and interval:
        steps = np.diff(np.unique(readings.clock))
        if on_change or np.mean(np.abs(steps - interval) <= 0.2 * interval) < 0.5:
            resample, interval = True, _round_period(readings, interval)
    if resample and interval and readings.time is not None:
        check_periods(readings, interval)
    _refuse_shared_times(readings)
    if on_change:
        shared["max_gap"] *= QUIET_FACTOR
    return Timing(**(shared | {"interval": interval, "resample": resample, "on_change": on_change}))


def _round_period(readings: Readings, interval: int) -> int:
    """About the pace of the fastest sensor: many tags' records together are far denser than any one."""
    paces = []
    for column in readings.values.T:
        known = np.flatnonzero(~np.isnan(column))
        moves = readings.clock[known[1:][np.diff(column[known]) != 0]]
        paces += [float(np.median(np.diff(moves)))] if len(moves) > 10 else []
    pace = max(interval, min(paces, default=0)) / SECOND
    return round(min(ROUND_SECONDS, key=lambda seconds: abs(np.log(seconds / pace))) * SECOND)


def _refuse_shared_times(readings: Readings) -> None:
    twins = np.flatnonzero(np.diff(readings.clock) == 0)
    conflicts = int((np.abs(readings.values[twins] - readings.values[twins + 1]) > 0).any(1).sum())
    if conflicts > 0.3 * len(readings):
        raise SensorgraphError(
            f"{readings.source}: {conflicts:,} of {len(readings):,} rows repeat a time with other values, and "
            "merging would lose them. If several machines share the file, split it or set `read.sensor_column` "
            "and `read.value_column`. If the times are too coarse, set `read.time: none`."
        )
