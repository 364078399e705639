"""Time and peak memory, each case in a process of its own."""

import argparse
import logging
import multiprocessing
import re
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

import sensorgraph
from sensorgraph.evaluation.metrics import compute_metrics
from sensorgraph.reading.read import read

DETECTORS = ["fusion", "gdn", "fusagnet", "stgaan", "eh_gam_egan", "gslad", "grelen"]


def _timed(function: Callable, *arguments: object) -> tuple[float, float]:
    logging.disable(logging.WARNING)
    start = time.perf_counter()
    function(*arguments)
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return time.perf_counter() - start, int(peak[1]) * 1024 / 1e9


def measured(function: Callable, *arguments: object) -> tuple[float, float]:
    """Seconds, and gigabytes at the peak."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_timed, function, *arguments).result()


def signals(rows: int, sensors: int) -> np.ndarray:
    """Noisy mixtures of a few waves."""
    random = np.random.default_rng(0)
    waves = np.sin(np.arange(rows)[:, None] / random.uniform(5, 200, 8)).astype(np.float32)
    return waves @ random.standard_normal((8, sensors), np.float32) + 0.1 * random.standard_normal(
        (rows, sensors), np.float32
    )


def on_server(name: str, smd: Path) -> None:
    threadpool_limits(1)
    sensorgraph.fit(smd / "train/machine-1-6.txt", name).score(smd / "test/machine-1-6.txt")


def on_signals(name: str, rows: int, sensors: int, parameters: dict) -> None:
    threadpool_limits(1)
    values = signals(2 * rows, sensors)
    sensorgraph.fit(values[:rows], name, parameters=parameters).score(values[rows:])


def detectors(arguments: argparse.Namespace) -> None:
    def one_epoch(name: str, windows: int | None) -> dict:
        return {} if name == "fusion" else {"epochs": 1, "epoch_windows": windows}

    print("| detector | an SMD server | 3,000 rows | 30,000 rows | 500 sensors |")
    for name in arguments.names:
        results = [measured(on_server, name, arguments.data / "smd")]
        results += [
            measured(on_signals, name, rows, 38, one_epoch(name, None)) for rows in (3_000, 30_000)
        ]
        results.append(measured(on_signals, name, 2_000, 500, one_epoch(name, 256)))
        print(
            f"| {name} | "
            f"{' | '.join(f'{seconds:.0f} s, {size:.2f} GB' for seconds, size in results)} |",
            flush=True,
        )


def with_polars(folder: Path) -> None:
    pl.read_csv(folder / "big.csv").write_parquet(folder / "bare.parquet")


def with_reader(folder: Path) -> None:
    read(folder / "big.csv").save(folder / "ours.parquet")


def ingest(_: argparse.Namespace) -> None:
    rows, sensors = 1_200_000, 127
    with tempfile.TemporaryDirectory() as name:
        times = pl.Series("timestamp", 1_700_000_000_000 + 1000 * np.arange(rows)).cast(
            pl.Datetime("ms")
        )
        frame = pl.from_numpy(signals(rows, sensors)).insert_column(0, times)
        frame.write_csv(
            Path(name, "big.csv"), float_precision=4, datetime_format="%Y-%m-%d %H:%M:%S"
        )
        print(f"The table as float32: {rows * sensors * 4 / 1e9:.2f} GB")
        for function in (with_polars, with_reader) * 3:
            print(
                "{}: {:.1f} s, {:.2f} GB".format(function.__name__, *measured(function, Path(name)))
            )


def metrics(_: argparse.Namespace) -> None:
    random = np.random.default_rng(0)
    labels = (random.random(5_000) < 0.1).repeat(100).astype(np.int8)
    scores = labels + random.normal(size=len(labels))
    print(
        f"Every metric on {len(labels):,} rows: "
        f"{measured(compute_metrics, labels, scores, scores > 2)[0]:.1f} s"
    )


def stream(_: argparse.Namespace) -> None:
    times = pl.Series("timestamp", 1_700_000_000_000 + 1000 * np.arange(10_000)).cast(
        pl.Datetime("ms")
    )
    frame = pl.from_numpy(signals(10_000, 38), [f"s{n}" for n in range(38)]).insert_column(0, times)
    model = sensorgraph.fit(frame[:5000])
    for kind, rows in [("Polars", frame[5000:]), ("pandas", frame[5000:].to_pandas())]:
        scorer, seconds = model.stream(), []
        for index in range(len(rows)):
            row, start = rows[index : index + 1], time.perf_counter()
            scorer.push(row)
            seconds.append(time.perf_counter() - start)
        print(
            "One {} row: median {:.1f} ms, p99 {:.1f} ms".format(
                kind, *np.percentile(seconds, [50, 99]) * 1e3
            )
        )


def main() -> None:
    cases = {case.__name__: case for case in (detectors, ingest, metrics, stream)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=cases)
    parser.add_argument("data", nargs="?", type=Path, help="for detectors: a folder with smd")
    parser.add_argument("--names", nargs="*", default=DETECTORS)
    arguments = parser.parse_args()
    cases[arguments.case](arguments)


if __name__ == "__main__":
    main()
