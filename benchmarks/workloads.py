"""One piece of work through the public interface, so that any release can be timed on it.

It prints its figures.
"""

import json
import re
import sys
import time
from pathlib import Path

import numpy as np
import polars as pl

import sensorgraph

FORECAST_LAGS = 4


def table(rows: int, sensors: int) -> pl.DataFrame:
    """Noisy mixtures of a few waves, a minute apart.

    It is made by columns, so that memory holds it once.
    """
    random = np.random.default_rng(0)
    waves = np.sin(np.arange(rows)[:, None] / random.uniform(5, 200, 8)).astype(np.float32)
    columns = {
        f"s{number}": waves @ mixture + 0.1 * random.standard_normal(rows, np.float32)
        for number, mixture in enumerate(random.standard_normal((sensors, 8), np.float32))
    }
    times = pl.Series(1_700_000_040_000 + 60_000 * np.arange(rows)).cast(pl.Datetime("ms"))
    return pl.DataFrame({"timestamp": times, **columns})


def seconds_of(work) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def fit(rows: int, sensors: int) -> dict:
    history, function = table(rows, sensors), sensorgraph.fit
    seconds = seconds_of(lambda: function(history))
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return {"seconds": seconds, "GB": int(peak[1]) * 1024 / 1e9}


def score(rows: int, sensors: int) -> dict:
    whole = table(20_000 + rows, sensors)
    model = sensorgraph.fit(whole[:20_000])
    seconds = seconds_of(lambda: model.score(whole[20_000:]))
    # For each row: the relations, each lag of the forecast, and the whitening of both errors.
    block, matrix = np.ones((1000, sensors)), np.ones((sensors, sensors))
    count = rows // 1000 * (FORECAST_LAGS + 3)
    # The quickest of three, as a slow run of these would flatter the ratio.
    products = min(
        seconds_of(lambda: [(block @ matrix).size for _ in range(count)]) for _ in range(3)
    )
    return {"rows a second": rows / seconds, "times its products": seconds / products}


if __name__ == "__main__":
    print(json.dumps({"fit": fit, "score": score}[sys.argv[1]](*map(int, sys.argv[2:]))))
