"""Tabulate what each sensor should have read, with its usual range."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from sensorgraph.core.readings import Readings, timestamps
from sensorgraph.core.scores import Scores
from sensorgraph.core.types import Array, Json
from sensorgraph.relations.isolation import Isolation, isolated_residuals
from sensorgraph.relations.model import RelationModel
from sensorgraph.scoring.sensors.batch import checked_rows
from sensorgraph.signals.residuals import Residuals
from sensorgraph.signals.rows import Rows


def expected_values(
    relations: RelationModel, readings: Readings, records: Sequence[Json]
) -> pl.DataFrame:
    """Return a row for each time and sensor. `records` are the incidents of these readings."""
    signals = relations.preparation.signals
    rows, residuals = _residuals(relations, readings, records)
    expected = signals.decode(residuals.expected)
    # An angle's or a state's columns have a standard deviation, but not in its own units.
    is_plain = [signals.kind(sensor).name not in ("angle", "state") for sensor in signals.sensors]
    usual = np.where(is_plain, residuals.usual_error[:, : len(is_plain)], np.nan)
    tables = {
        "observed": signals.decode(rows.values),
        "expected": expected,
        "low": expected - usual,
        "high": expected + usual,
    }
    clock = rows.clock.repeat(len(signals.sensors))
    sensors = np.arange(len(clock)) % len(signals.sensors)
    return pl.DataFrame(
        [
            timestamps(clock, readings.utc) if rows.timed else pl.Series("timestamp", clock),
            pl.Series("sensor", signals.sensors).gather(sensors),
            *(
                pl.Series(name, table.ravel().astype(float), nan_to_null=True)
                for name, table in tables.items()
            ),
        ]
    )


def for_curves(
    relations: RelationModel,
    readings: Readings,
    records: Sequence[Json],
    sensors: Sequence[str],
    first_row: int = 0,
) -> Scores:
    """Return unscored rows with their observed values, and the expected values of some sensors.

    `records` are the incidents and events of these readings.
    """
    signals = relations.preparation.signals
    only = np.flatnonzero([sensor in sensors for sensor in signals.columns])
    rows, residuals = _residuals(relations, readings, records, only, first_row)
    expected = np.full(rows.values.shape, np.nan, np.float32)
    expected[:, only] = residuals.expected
    scores = Scores.unscored(
        rows.clock, "ok", signals.sensors, rows.timed, readings.utc, signals.own_dtype
    )
    scores.observed[:] = signals.decode(rows.values)
    scores.expected[:] = signals.decode(expected)
    return scores


def _residuals(
    relations: RelationModel,
    readings: Readings,
    records: Sequence[Json],
    only: Array | None = None,
    first_row: int = 0,
) -> tuple[Rows, Residuals]:
    is_timed = readings.time is not None
    isolations = [
        Isolation.of(record) for record in records if isinstance(record["start"], str) == is_timed
    ]
    rows = checked_rows(relations, readings, first_row, isolations)
    residuals = isolated_residuals(relations, rows, isolations, only)
    residuals.expected[~rows.usable] = np.nan
    return rows, residuals
