"""Tabulate what each sensor should have read, with its usual range."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from sensorgraph.core.readings import Readings, in_time_order, timestamps
from sensorgraph.core.stretches import within
from sensorgraph.core.time import tick_of
from sensorgraph.incidents.incident import Incident
from sensorgraph.preparation.expectation.habit_sources import HabitSourceStream
from sensorgraph.preparation.preparation import Preparation
from sensorgraph.preparation.timing.timeline import Timeline


def expected_values(preparation: Preparation, readings: Readings, incidents: Sequence[Incident]) -> pl.DataFrame:
    """Return a row for each time and sensor. An incident's main sensor does not bend what others should read."""
    signals, in_order = preparation.signals, in_time_order(readings)
    steps = Timeline(signals, preparation.timing).push(in_order.select(signals.sensors), final=True)
    rows, excluded = steps.readings, np.zeros(steps.readings.values.shape, bool)
    for incident in incidents:
        during = within(rows.clock, [(tick_of(incident.start), tick_of(incident.seen))])
        excluded[np.ix_(during, np.isin(signals.columns, incident.main_sensors[:1]))] = True

    values, stream = (
        rows.values + signals.origins,
        HabitSourceStream(preparation.expectation.habit_sources, signals.quantities),
    )
    means = preparation.scaler.unscale(preparation.scaler.mean) + signals.origins
    sources = stream.push(
        rows.time, np.where(np.isnan(values), means, values), np.isnan(values) | steps.filled | excluded
    )
    predicted = preparation.expectation.regression.predict(np.hstack([values, sources]), excluded)
    expected = signals.decode(np.where(steps.usable[:, None], predicted.expected - signals.origins, np.nan))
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
            pl.Series("sensor", signals.sensors).gather(np.arange(len(clock)) % len(signals.sensors)),
            *(pl.Series(name, values.ravel().astype(float), nan_to_null=True) for name, values in columns.items()),
        ]
    )
