"""Time the Python interface. Each function runs in a new process, whose peak memory it reports."""

import re
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

import sensorgraph
from benchmarks.harness.suite import Figures

WAVES = 8
HISTORY_ROWS = 20_000


def signals(rows: int, sensors: int) -> np.ndarray:
    """Return noisy mixtures of a few waves, as [rows, sensors]."""
    random = np.random.default_rng(0)
    waves = np.sin(np.arange(rows)[:, None] / random.uniform(5, 200, WAVES)).astype(np.float32)
    values = np.empty((rows, sensors), np.float32, order="F")
    for column in values.T:  # one at a time, so that memory holds the table once
        column[:] = waves @ random.standard_normal(WAVES, np.float32)
        column += 0.1 * random.standard_normal(rows, np.float32)
    return values


def table(rows: int, sensors: int) -> pl.DataFrame:
    """Return `signals` as a frame, with a row each minute."""
    times = pl.Series(1_700_000_040_000 + 60_000 * np.arange(rows)).cast(pl.Datetime("ms"))
    columns = {f"s{number}": column for number, column in enumerate(signals(rows, sensors).T)}
    return pl.DataFrame({"timestamp": times, **columns})


def seconds_of(work: Callable[..., object], *arguments: object) -> float:
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


def peak_gigabytes(process: int | str = "self") -> float:
    status = Path(f"/proc/{process}/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) * 1024 / 1e9


def latency(seconds: list[float]) -> Figures:
    median, p99 = 1000 * np.percentile(seconds, [50, 99])
    return {"ms at the median": median, "ms at p99": p99}


def fit(rows: int, sensors: int) -> Figures:
    return {"s": seconds_of(sensorgraph.fit, table(rows, sensors)), "GB": peak_gigabytes()}


def score(rows: int, sensors: int) -> Figures:
    whole = table(HISTORY_ROWS + rows, sensors)
    model = sensorgraph.fit(whole[:HISTORY_ROWS])
    return {"rows a second": rows / seconds_of(model.score, whole[HISTORY_ROWS:])}


def stream(rows: int, sensors: int) -> Figures:
    whole = table(HISTORY_ROWS + rows, sensors)
    scorer = sensorgraph.fit(whole[:HISTORY_ROWS]).stream()
    return latency([seconds_of(scorer.push, row) for row in whole[HISTORY_ROWS:].iter_slices(1)])


def read_csv(rows: int, sensors: int) -> Figures:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "readings.csv")
        table(rows, sensors).write_csv(file, float_precision=4, datetime_format="%Y-%m-%d %H:%M:%S")
        return {
            "s": seconds_of(sensorgraph.read, file),
            "s with bare Polars": seconds_of(pl.read_csv, file),
        }


def fit_and_score_a_server(data: Path, detector: str) -> Figures:
    """Time a detector on one core, with its imports."""
    start = time.perf_counter()
    with threadpool_limits(1):
        model = sensorgraph.fit(data / "smd/train/machine-1-6.txt", detector)
        model.score(data / "smd/test/machine-1-6.txt")
    return {"s": time.perf_counter() - start, "GB": peak_gigabytes()}
