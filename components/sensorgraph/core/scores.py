"""What a model says about some rows, and its forms as a frame and as a CSV file."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import polars as pl

from sensorgraph.core.labels import UNKNOWN
from sensorgraph.core.readings import timestamps
from sensorgraph.core.storage import atomic_write
from sensorgraph.core.time import SECOND, iso
from sensorgraph.core.types import Array

COLUMNS = ("timestamp", "score", "threshold", "alarm", "status", "top_sensors")
TOP_SENSORS = 3
BLOCK = 1024
FORMULA = r"^([=+\-@\t\r])"


@dataclass(frozen=True)
class Scores:
    """A model's score, threshold, alarm and expected values for each row.

    Sensors' values are in their own units.
    """

    clock: Array  # [rows]
    score: Array  # [rows]
    threshold: Array  # [rows]
    alarm: Array  # [rows]
    shifted: Array  # [rows]
    contribution: Array  # [rows, sensors] each sensor's part of the score, above its usual part
    observed: Array  # [rows, sensors]
    expected: Array  # [rows, sensors]; only in the rows of events
    status: Array  # [rows] text
    labels: Array  # [rows] carried along for evaluation; no score depends on them
    sensors: tuple[str, ...]
    timed: bool
    utc: bool

    @classmethod
    def unscored(
        cls,
        clock: Array,
        status: str,
        sensors: tuple[str, ...],
        timed: bool,
        utc: bool,
        values: type = np.float32,
    ) -> Self:
        rows, cells = len(clock), (len(clock), len(sensors))
        return cls(
            clock=clock,
            score=np.full(rows, np.nan),
            threshold=np.full(rows, np.nan),
            alarm=np.zeros(rows, bool),
            shifted=np.zeros(rows, bool),
            contribution=np.full(cells, np.nan, np.float32),
            observed=np.full(cells, np.nan, values),
            expected=np.full(cells, np.nan, values),
            status=np.array([status], object).repeat(rows),
            labels=np.full(rows, UNKNOWN, np.int8),
            sensors=sensors,
            timed=timed,
            utc=utc,
        )

    def __len__(self) -> int:
        return len(self.clock)

    def _arrays(self) -> dict[str, Any]:
        return {
            f.name: value
            for f in fields(self)
            if isinstance(value := getattr(self, f.name), np.ndarray)
        }

    def take(self, rows: Array | slice) -> Self:
        return replace(self, **{name: array[rows] for name, array in self._arrays().items()})

    def followed_by(self, other: Self) -> Self:
        joined: dict[str, Any] = {
            name: np.concatenate([a, getattr(other, name)]) for name, a in self._arrays().items()
        }
        return replace(self, **joined)

    def interleaved(self, other: Self, is_own: Array) -> Self:
        """Merge two sets of rows, each in its order. `is_own` has the places of this one's."""
        return self.followed_by(other).take(np.argsort(np.argsort(~is_own, kind="stable")))

    @cached_property
    def _strongest(self) -> Array:
        """The sensors that add most to each row's score, at most TOP_SENSORS, with -1 for one
        without a reading.
        """
        order = np.empty((len(self), min(TOP_SENSORS, len(self.sensors))), int)
        for first in range(0, len(self), BLOCK):
            left = self.contribution[first : first + BLOCK].copy()
            for rank in range(order.shape[1]):
                order[first : first + BLOCK, rank] = strongest = left.argmax(1)
                left[np.arange(len(left)), strongest] = -np.inf
        present = (
            ~np.isnan(np.take_along_axis(self.observed, order, 1)) & ~np.isnan(self.score)[:, None]
        )
        return np.where(present, order, -1)

    def top_sensors(self) -> list[str | None]:
        rows = self._strongest.tolist()
        return [
            "|".join(self.sensors[index] for index in row if index >= 0) or None for row in rows
        ]

    def _top_sensors_column(self) -> pl.Series:
        if len(self) < BLOCK:  # Polars takes longer to start than Python to finish
            return pl.Series("top_sensors", self.top_sensors(), pl.String)
        names = pl.Series([*self.sensors, None])
        ranks = [pl.lit(names.gather(column)) for column in self._strongest.T]
        joined = pl.concat_str(ranks, separator="|", ignore_nulls=True).replace("", None)
        return pl.select(top_sensors=joined).to_series()

    def to_rows(self) -> list[tuple[Any, ...]]:
        """Return the columns of `to_frame`, with the clock's ticks for times."""
        numbers = (
            [x if math.isfinite(x) else None for x in a.tolist()]
            for a in (self.score, self.threshold)
        )
        return list(
            zip(
                self.clock.tolist(),
                *numbers,
                self.alarm.tolist(),
                self.status.tolist(),
                self.top_sensors(),
            )
        )

    def to_records(self) -> list[dict[str, Any]]:
        """Return the rows of `to_text_frame`."""
        if len(self) > 1 or (self.timed and (self.clock % SECOND).any()):
            return self.to_text_frame().to_dicts()
        rows = (
            (iso(tick, self.utc) if self.timed else tick, *rest) for tick, *rest in self.to_rows()
        )
        return [dict(zip(COLUMNS, row)) for row in rows]

    def to_frame(self) -> pl.DataFrame:
        return pl.DataFrame(
            [
                timestamps(self.clock, self.utc)
                if self.timed
                else pl.Series("timestamp", self.clock),
                pl.Series("score", self.score, nan_to_null=True),
                pl.Series("threshold", self.threshold, nan_to_null=True),
                pl.Series("alarm", self.alarm),
                pl.Series("status", self.status.tolist(), pl.String),
                self._top_sensors_column(),
            ]
        )

    def to_frame_like(self, source: Any) -> Any:
        """Return a pandas frame for a pandas source, and otherwise a Polars frame."""
        return frame_like(self.to_frame(), source)

    def to_text_frame(self) -> pl.DataFrame:
        """Return the frame with ISO 8601 times."""
        frame = self.to_frame()
        if not self.timed:
            return frame
        return frame.with_columns(
            pl.col("timestamp").dt.to_string("%Y-%m-%dT%H:%M:%S%.f" + "Z" * self.utc)
        )

    def write_csv(self, path: Path) -> None:
        # A spreadsheet would run a sensor named like a formula; a leading apostrophe keeps it text.
        frame = self.to_text_frame().with_columns(pl.col("top_sensors").str.replace(FORMULA, "'$1"))
        with atomic_write(path) as scratch:
            frame.write_csv(scratch)


def frame_like(frame: pl.DataFrame, source: Any) -> Any:
    """Convert a result to pandas if its source is of pandas.

    It keeps the source's index if it has as many rows.
    """
    if not type(source).__module__.startswith("pandas"):
        return frame
    import pandas as pd

    columns: dict[str, Any] = {column.name: column.to_numpy() for column in frame}
    if getattr(frame["timestamp"].dtype, "time_zone", None):
        columns["timestamp"] = pd.DatetimeIndex(columns["timestamp"], tz="UTC")
    return pd.DataFrame(columns, source.index if len(frame) == len(source) else None)
