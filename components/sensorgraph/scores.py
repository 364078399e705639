"""What a model says about some rows, and its forms as a frame and as a CSV file."""

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import polars as pl

from sensorgraph.data.readings import UNKNOWN, timestamps
from sensorgraph.evaluation.diagnosis import Rows
from sensorgraph.storage import Array, replacing

TOP_SENSORS = 3
FORMULA = r"^([=+\-@\t\r])"


@dataclass(frozen=True)
class Scores(Rows):
    status: Array  # [rows] text
    labels: Array  # [rows] carried along for evaluation; no score depends on them
    sensors: tuple[str, ...]
    timed: bool
    utc: bool

    @classmethod
    def unscored(cls, clock: Array, status: str, sensors: tuple[str, ...], timed: bool, utc: bool) -> Self:
        score, threshold = np.full((2, len(clock)), np.nan)
        alarm, shifted = np.zeros((2, len(clock)), bool)
        by_sensor = np.full((3, len(clock), len(sensors)), np.nan, np.float32)
        statuses, labels = np.full(len(clock), status, object), np.full(len(clock), UNKNOWN, np.int8)
        return cls(
            clock,
            score,
            threshold,
            alarm,
            shifted,
            by_sensor[0],
            by_sensor[1],
            by_sensor[2],
            statuses,
            labels,
            sensors,
            timed,
            utc,
        )

    def __len__(self) -> int:
        return len(self.clock)

    def _arrays(self) -> dict[str, Any]:
        return {f.name: value for f in fields(self) if isinstance(value := getattr(self, f.name), np.ndarray)}

    def take(self, rows: Array | slice) -> Self:
        return replace(self, **{name: array[rows] for name, array in self._arrays().items()})

    def followed_by(self, other: Self) -> Self:
        joined: dict[str, Any] = {name: np.concatenate([a, getattr(other, name)]) for name, a in self._arrays().items()}
        return replace(self, **joined)

    def top_sensors(self) -> list[str | None]:
        order = np.argsort(-self.contribution, axis=1, kind="stable")[:, :TOP_SENSORS]
        present = ~np.isnan(np.take_along_axis(self.observed, order, 1)) & ~np.isnan(self.score)[:, None]
        return [
            "|".join(self.sensors[index] for index, named in zip(row, mask) if named) or None
            for row, mask in zip(order.tolist(), present.tolist())
        ]

    def to_frame(self) -> pl.DataFrame:
        return pl.DataFrame(
            [
                timestamps(self.clock, self.utc) if self.timed else pl.Series("timestamp", self.clock),
                pl.Series("score", self.score, nan_to_null=True),
                pl.Series("threshold", self.threshold, nan_to_null=True),
                pl.Series("alarm", self.alarm),
                pl.Series("status", self.status.tolist(), pl.String),
                pl.Series("top_sensors", self.top_sensors(), pl.String),
            ]
        )

    def to_text_frame(self) -> pl.DataFrame:
        """With ISO 8601 times."""
        frame = self.to_frame()
        if not self.timed:
            return frame
        return frame.with_columns(pl.col("timestamp").dt.to_string("%Y-%m-%dT%H:%M:%S%.f" + "Z" * self.utc))

    def write_csv(self, path: Path) -> None:
        # A spreadsheet would run a sensor named like a formula; a leading apostrophe keeps it text.
        frame = self.to_text_frame().with_columns(pl.col("top_sensors").str.replace(FORMULA, "'$1"))
        with replacing(path) as scratch:
            frame.write_csv(scratch)
