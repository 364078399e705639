"""Tabulate what each sensor should have read, with its usual range."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from sensorgraph.core.readings import Readings, timestamps
from sensorgraph.incidents.incident import Incident
from sensorgraph.preparation.preparation import Preparation
from sensorgraph.scoring.sensors.model_rows import ModelRows


def expected_values(
    preparation: Preparation, readings: Readings, incidents: Sequence[Incident]
) -> pl.DataFrame:
    """Return a row for each time and sensor.

    An incident's main sensor does not bend what others should read.
    """
    signals, prepared = preparation.signals, ModelRows.of(preparation, readings)
    steps, rows, values = prepared.steps, prepared.steps.readings, prepared.values
    excluded = prepared.led_by(incidents) | prepared.distrusted
    sources = prepared.habit_sources(preparation.expectation.habit_sources, excluded)
    predicted = preparation.expectation.regression.predict(np.hstack([values, sources]), excluded)
    expected = signals.decode(
        np.where(steps.usable[:, None], predicted.expected - signals.origins, np.nan)
    )
    # An angle's or a state's columns have a scatter, but not in its own units.
    is_plain = [signals.kind(sensor).name not in ("angle", "state") for sensor in signals.sensors]
    usual = np.where(is_plain, predicted.usual_error[:, : len(is_plain)], np.nan)
    columns = {
        "observed": signals.decode(rows.values),
        "expected": expected,
        "low": expected - usual,
        "high": expected + usual,
    }
    clock = rows.clock.repeat(len(signals.sensors))
    return pl.DataFrame(
        [
            pl.Series("timestamp", clock) if rows.time is None else timestamps(clock, rows.utc),
            pl.Series("sensor", signals.sensors).gather(
                np.arange(len(clock)) % len(signals.sensors)
            ),
            *(
                pl.Series(name, values.ravel().astype(float), nan_to_null=True)
                for name, values in columns.items()
            ),
        ]
    )
