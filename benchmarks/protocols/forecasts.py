"""Forecasts of the time to a limit, on jet engines that run to failure.

Each sensor in turn gets a limit that most engines pass some flights before they fail. An engine
has crossed it at the first flight whose running mean, centred on that flight, is beyond it. The
forecast is that of the open incidents `FLIGHTS_AHEAD` flights earlier.
"""

import json
from pathlib import Path

import numpy as np
import polars as pl
from packaging.version import Version

import sensorgraph
from benchmarks.harness.suite import Figures, mean_of
from benchmarks.protocols.alerts import as_inputs, clock_of, tick_of

FLIGHTS_AHEAD = 30
SMOOTHED_FLIGHTS = 5
FLIGHTS_LEFT = 10  # the limit is the median reading of the engines this long before they fail
SENSORS = {"s4": "high", "s11": "high", "s7": "low", "s12": "low"}


def measure(folder: Path, sensor: str, seed: int) -> Figures:
    about = json.loads((folder / "about.json").read_text())
    rows = pl.read_csv(
        folder / "fleet/history.csv.gz", try_parse_dates=True, infer_schema_length=None
    )
    clock = clock_of(rows)
    periods = [map(tick_of, period) for period in about["runs"]["fleet"]]
    engines = [rows.filter((clock >= first) & (clock <= last)) for first, last in periods]
    limit = float(np.median([engine[sensor][-FLIGHTS_LEFT] for engine in engines]))
    side = SENSORS[sensor]
    settings = as_inputs(about["inputs"]) | {sensor: {"limits": {side: limit}}}
    history = rows.filter(clock < tick_of(about["train_until"]["fleet"]))
    if Version(sensorgraph.__version__).release < (0, 4):  # it has neither limits nor forecasts
        return {"forecast made": 0}
    model = sensorgraph.fit(history, sensors=settings, train={"seed": seed})

    errors, is_inside = [], []
    for engine in engines:
        smoothed = engine[sensor].rolling_mean(SMOOTHED_FLIGHTS, center=True).to_numpy()
        beyond = np.flatnonzero(smoothed > limit if side == "high" else smoothed < limit)
        if not len(beyond) or beyond[0] < FLIGHTS_AHEAD:
            continue
        now, crossing = clock_of(engine)[[beyond[0] - FLIGHTS_AHEAD, beyond[0]]]
        incidents = model.incidents(engine[: int(beyond[0]) - FLIGHTS_AHEAD + 1])
        forecasts = [incident["forecast"] for incident in incidents if incident["forecast"]]
        if not forecasts:  # it counts as a miss in both figures
            errors.append(np.inf)
            is_inside.append(False)
            continue
        time, earliest, latest = (
            tick_of(forecasts[0][key]) for key in ("time", "earliest", "latest")
        )
        errors.append(abs(time - crossing) / (crossing - now))
        is_inside.append(earliest <= crossing <= latest)
    return {
        "forecast made": float(np.isfinite(errors).mean()),
        "forecast error": float(np.median(errors)),
        "forecast held": mean_of(is_inside),
    }
