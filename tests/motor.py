"""A small invented motor, whose winding follows its current with a lag."""

import numpy as np
import polars as pl

import sensorgraph
from sensorgraph.core.ewma import smooth

DAY = 144  # rows
START = np.datetime64("2025-03-03", "us")
ROW = pl.int_range(pl.len())
HOUR_OF_DAY = pl.col("timestamp").dt.hour()


def motor(days, seed, current=1.0, first_day=0):
    """`current` is a factor on what it draws: one number, or one for each row."""
    rows = np.arange(days * DAY) + first_day * DAY
    noise = np.random.default_rng(seed).normal(size=(7, len(rows)))

    def lagged(values, rate):
        return smooth(values[:, None], values[:1].copy(), rate)[:, 0]

    load = 60 + 12 * np.sin(2 * np.pi * rows / DAY) + 40 * lagged(noise[0] * (rows > rows[0]), 0.04)
    ambient = (
        15 + 3 * np.cos(2 * np.pi * rows / DAY) + 10 * lagged(noise[1] * (rows > rows[0]), 0.02)
    )
    speed = 900 + 8 * load + 3 * noise[2]
    amperes = (2 + speed / 130) * current
    return pl.DataFrame(
        {
            "timestamp": START + rows * np.timedelta64(10, "m"),
            "load": load,
            "ambient": ambient,
            "speed": speed,
            "flow": speed / 30 + 0.2 * noise[3],
            "current": amperes + 0.06 * noise[4],
            "winding": ambient + lagged(amperes**2 / 4, 0.1) + 0.15 * noise[5],
            "vibration": speed / 700 + 0.03 * noise[6],
        }
    )


def fit_motor(**sensors):
    return sensorgraph.fit(motor(21, seed=0), sensors=sensors)


def later(days, seed=1, **changes):
    return motor(days, seed, first_day=21, **changes)


def during(first_day, last_day):
    return ROW.is_between(first_day * DAY, last_day * DAY, "left")


def day_of(moment):
    """Count the days since the history's end."""
    return (np.datetime64(moment) - START) / np.timedelta64(1, "D") - 21
