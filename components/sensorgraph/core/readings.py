"""A table of sensor values, as every reader returns it and every later step takes it."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
import polars as pl

from sensorgraph.core.errors import SensorgraphError, listed
from sensorgraph.core.labels import UNKNOWN
from sensorgraph.core.names import key
from sensorgraph.core.states import words_by_code
from sensorgraph.core.storage import atomic_write, check_format
from sensorgraph.core.stretches import within
from sensorgraph.core.time import iso, tick_of
from sensorgraph.core.types import Array, Json

READINGS_FORMAT = 2
ROWS_TO_SHOW_A_STEP = 10
FLOAT32_STEPS = 1000  # that a usual movement must span, for float32 to do it justice


@dataclass(frozen=True)
class Subset:
    """The part of a stored table that is to be read."""

    sensors: Sequence[str] | None = None  # None for all
    # one row in so many, each with the row before it, from which a counter gets its rate
    every: int = 1

    def has(self, sensor: str) -> bool:
        return self.sensors is None or key(sensor) in map(key, self.sensors)

    def rows(self, count: int) -> Array | slice:
        return (
            slice(None)
            if self.every == 1
            else (np.arange(0, count - 1, self.every)[:, None] + [0, 1]).ravel()
        )


ALL = Subset()


@dataclass(frozen=True)
class Readings:
    sensors: tuple[str, ...]
    values: Array  # [rows, sensors] float64, or float32 if its source was; NaN where missing
    time: Array | None = None  # [rows] microseconds since 1970
    labels: Array | None = None  # [rows] NORMAL, ANOMALOUS or UNKNOWN
    starts: Array | None = None  # [rows] true where a new recording begins
    utc: bool = False  # whether the times had a zone; otherwise they are as written
    source: str = "the data"
    notes: Json = field(default_factory=dict)  # how it was read
    # for each column of states, its words' codes
    states: dict[str, dict[str, float]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def clock(self) -> Array:
        """Each row's time, or its number where there is no time."""
        return np.arange(len(self)) if self.time is None else self.time

    @cached_property
    def period(self) -> tuple[int, int]:
        return int(self.clock.min()), int(self.clock.max())

    @property
    def interval(self) -> int | None:
        """The usual step between rows, in microseconds."""
        return int(np.quantile(steps, 0.5, method="lower")) if len(steps := self.steps) else None

    @property
    def evident_interval(self) -> int | None:
        """The `interval`, if there are enough rows to show it."""
        return self.interval if len(self) >= ROWS_TO_SHOW_A_STEP else None

    @property
    def steps(self) -> Array:
        """The steps from each time to the next that differs."""
        steps = np.empty(0, np.int64) if self.time is None else np.diff(np.sort(self.time))
        return steps[steps > 0]

    def take(self, rows: Array | slice) -> Self:
        time, labels, starts = (
            None if a is None else a[rows] for a in (self.time, self.labels, self.starts)
        )
        return replace(self, values=self.values[rows], time=time, labels=labels, starts=starts)

    def select(self, sensors: Sequence[str]) -> Self:
        """Return these sensors in this order. One that is absent is missing throughout."""
        if tuple(sensors) == self.sensors:
            return self
        column = {key(name): index for index, name in enumerate(self.sensors)}
        found = np.array([column.get(key(name), -1) for name in sensors], int)
        values = np.full((len(self), len(sensors)), np.nan, self.values.dtype)
        values[:, found >= 0] = self.values[:, found[found >= 0]]
        words = {key(name): codes for name, codes in self.states.items()}
        states = {name: words[key(name)] for name in sensors if key(name) in words}
        return replace(self, sensors=tuple(sensors), values=values, states=states)

    def within(self, periods: Sequence[Sequence[int | str]]) -> Array:
        """Return a mask of the rows that lie in any of the periods, ends included."""
        return within(self.clock, [(self.tick(start), self.tick(end)) for start, end in periods])

    def tick(self, moment: int | str) -> int:
        """Convert a moment to a tick, and refuse one that does not fit this clock."""
        if isinstance(moment, int) != (self.time is None):
            unit = "row numbers" if self.time is None else "times such as 2024-05-01 12:00"
            raise SensorgraphError(
                f"{self.source}: {moment!r} does not fit this data's clock. Give {unit}."
            )
        return tick_of(moment)

    def moment(self, tick: int) -> int | str:
        """Convert a tick of this clock to a moment."""
        return int(tick) if self.time is None else iso(tick, self.utc)

    def to_frame(self, exact: bool = False) -> pl.DataFrame:
        """Return the table with the column names that the reader knows. Unknown labels are null.

        Unless `exact`, a column is float32 where that does it justice.
        """
        columns = [
            self._series(name, column, exact) for name, column in zip(self.sensors, self.values.T)
        ]
        if self.time is not None:
            columns.insert(0, timestamps(self.time, self.utc))
        if self.labels is not None:
            columns.append(pl.Series("label", self.labels).replace(UNKNOWN, None))
        return pl.DataFrame(columns)

    def _series(self, name: str, column: Array, exact: bool) -> pl.Series:
        series = pl.Series(name, column).fill_nan(None)
        if name in self.states:
            words = series.replace_strict(
                words_by_code(self.states[name]), default=None, return_dtype=pl.String
            )
            return words.fill_null(series.cast(pl.String))
        return series if exact or _needs_float64(column) else series.cast(pl.Float32)

    def save(self, path: Path) -> None:
        extras = {"time": self.time, "labels": self.labels, "starts": self.starts}
        # Sensors are stored by position, so that no user's name can collide with ours.
        columns = {str(i): self.values[:, i] for i in range(len(self.sensors))}
        columns |= {name: array for name, array in extras.items() if array is not None}
        about = {
            "sensors": self.sensors,
            "utc": self.utc,
            "source": self.source,
            "notes": self.notes,
        }
        with atomic_write(path) as scratch:
            metadata = {
                "sensorgraph": json.dumps(
                    {"format": READINGS_FORMAT, **about, "states": self.states}
                )
            }
            pl.DataFrame(columns).write_parquet(scratch, metadata=metadata, row_group_size=1 << 18)

    @classmethod
    def load(cls, path: Path, between: tuple[int, int] | None = None, subset: Subset = ALL) -> Self:
        """Load saved readings: all, or those `between` two times if they have times."""
        about, table = about_saved(path), pl.scan_parquet(path, glob=False)
        if between and "time" in table.collect_schema():
            table = table.filter(pl.col("time").is_between(*between))
        stored = about.pop("sensors")
        sensors = tuple(filter(subset.has, stored))
        frame = table.drop(
            str(i) for i, name in enumerate(stored) if not subset.has(name)
        ).collect()
        frame = frame[subset.rows(len(frame))]
        extras: Json = {
            name: frame[name].to_numpy() for name in ("time", "labels", "starts") if name in frame
        }
        return cls(sensors, frame[:, : len(sensors)].to_numpy(), **extras, **about)


def about_saved(path: Path) -> Json:
    """Return what a file of saved readings says of them: the fields that are no arrays."""
    about: Json = json.loads(pl.read_parquet_metadata(path)["sensorgraph"])
    check_format(about.pop("format"), path, READINGS_FORMAT)
    return about


def _needs_float64(column: Array) -> bool:
    known = column[~np.isnan(column)]
    error = np.abs(known - known.astype(np.float32)).max(initial=0)
    movements = np.abs(np.diff(known))
    return bool(
        error and movements.any() and error * FLOAT32_STEPS > np.median(movements[movements > 0])
    )


def timestamps(time: Array, utc: bool) -> pl.Series:
    return pl.Series("timestamp", time).cast(pl.Datetime("us", "UTC" if utc else None))


def in_time_order(readings: Readings) -> Readings:
    if readings.time is None or (np.diff(readings.time) >= 0).all():
        return readings
    return readings.take(np.argsort(readings.time, kind="stable"))


def share_of_even_steps(steps: Array, usual: float) -> float:
    return float(np.mean(np.abs(steps - usual) <= 0.2 * usual))


def clashing_rows(readings: Readings) -> int:
    """Count the rows that repeat a time with other values.

    Returns 0 if they are few enough to merge.
    """
    order = np.argsort(readings.clock, kind="stable")
    twins = np.flatnonzero(np.diff(readings.clock[order]) == 0)
    clashes = int(
        (np.abs(readings.values[order[twins]] - readings.values[order[twins + 1]]) > 0).any(1).sum()
    )
    return clashes if clashes > 0.3 * len(readings) else 0


def concatenate(parts: Sequence[Readings]) -> Readings:
    """Stack tables one after another, with every sensor that any of them has."""
    if len(parts) == 1:
        return parts[0]
    names: dict[str, str] = {}
    for name in (name for part in parts for name in part.sensors):
        names.setdefault(key(name), name)
    # then a sensor may have several columns
    alike = all(part.sensors == parts[0].sensors for part in parts)
    sensors = parts[0].sensors if alike else tuple(names.values())

    def joined(attribute: str, default: Array) -> Array | None:
        arrays = [getattr(part, attribute) for part in parts]
        if all(array is None for array in arrays):
            return None
        return np.concatenate(
            [default.repeat(len(p)) if a is None else a for p, a in zip(parts, arrays)]
        )

    states: dict[str, dict[str, float]] = {}
    for name, codes in (entry for part in parts for entry in part.states.items()):
        states.setdefault(names[key(name)], {}).update(codes)
    return replace(
        parts[0],
        sensors=sensors,
        states=states,
        values=np.concatenate([part.select(sensors).values for part in parts]),
        time=joined("time", np.zeros(1, np.int64)),
        labels=joined("labels", np.full(1, UNKNOWN, np.int8)),
        starts=joined("starts", np.zeros(1, bool)),
    )


def match_sensors(sensors: tuple[str, ...], readings: Readings) -> tuple[list[str], list[str]]:
    """Return the sensors that are absent, and the columns that are unknown.

    Both at once is a mix-up, not a dropout.
    """
    if readings.sensors == sensors:
        return [], []
    ours, theirs = set(map(key, sensors)), set(map(key, readings.sensors))
    absent = [name for name in sensors if key(name) not in theirs]
    unknown = [name for name in readings.sensors if key(name) not in ours]
    if (
        all(key(name).startswith("sensor_") for name in readings.sensors)
        and sensors[0] == "sensor_1"
        and ours != theirs
    ):
        raise SensorgraphError(
            f"{readings.source}: it has {len(theirs)} columns and the model has {len(ours)} "
            "sensors, and no header says which is which. "
            "Give the columns of the history, in the same order."
        )
    if absent and (unknown or 2 * len(absent) > len(sensors)):
        found = f", and it has the unknown sensor {listed(unknown)}" if unknown else ""
        raise SensorgraphError(
            f"{readings.source}: the model's sensor {listed(absent)} is missing{found}. "
            "Name the columns as in the history, leave the cells of a dead sensor empty, or "
            "train again."
        )
    return absent, unknown
