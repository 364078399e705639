"""A small invented machine, to which tests add one trait at a time."""

import numpy as np
import polars as pl

HISTORY = 3000
FAULT = slice(300, 340)  # of the rows after the history


def pump(rows=4000, seed=0):
    """Its columns, as arrays that a test may change."""
    minute, noise = np.arange(rows), np.random.default_rng(seed).normal(size=(4, rows))
    speed = 1400 + 150 * np.sin(minute / 40) + 60 * np.sin(minute / 7)
    return {
        "timestamp": np.datetime64("2025-03-01", "ms") + minute * np.timedelta64(1, "m"),
        "speed": speed + noise[0],
        "flow": speed / 30 + 0.2 * noise[1],
        "pressure": speed / 450 + 0.02 * noise[2],
        "oil": 55 + 3 * np.sin(minute / 90) + 0.1 * noise[3],
    }


def history_and_later(columns):
    frame = pl.DataFrame(columns, nan_to_null=True)
    return frame[:HISTORY], frame[HISTORY:]


def in_fault(rows=4000):
    mask = np.zeros(rows, bool)
    mask[HISTORY:][FAULT] = True
    return mask


def assert_finds_only_the_fault(model, later, cause):
    """Returns the cause's entry in the fault's event."""
    alarms = model.score(later)["alarm"].to_numpy()
    assert alarms[FAULT].mean() > 0.9
    assert np.delete(alarms, slice(FAULT.start, FAULT.stop + 60)).mean() < 0.03
    main = max(model.explain(later), key=lambda event: event["alarm_rows"])["sensors"][0]
    assert main["sensor"] == cause
    return main
