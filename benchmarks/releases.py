"""The same work with `fusion`, by an earlier release and by this checkout, in turn.

Finished cases are kept.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from http.client import HTTPConnection
from itertools import count, product
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.results import RESULTS, kept
from benchmarks.workloads import seconds_of, table
from tests.servers import answers
from tests.workspaces import Workspace, free_port, shared_prefect, wait_for

CHECKOUT = Path(__file__).parents[1]
FIRST_RELEASE = "b56d3b5"


def made(here: Workspace, name: str, *options: object) -> Workspace:
    here.cli("init", name, *options)
    workspace = Workspace(here.root / name)
    workspace.env = here.env
    return workspace


def run(here: Workspace, data: Path) -> dict:
    options = (
        "--dataset",
        "smd",
        "--source",
        data / "smd",
        "--entity",
        "machine-1-6",
        "--detectors",
        "fusion",
    )
    workspace = made(here, "server", *options)
    return {"first": seconds_of(workspace.run), "idle": seconds_of(workspace.run)}


def assets(here: Workspace, _: Path) -> dict:
    rows, figures = table(2_400, 4).drop("timestamp"), {}
    for size in (1, 20, 100):
        source = here.root / f"source{size}"
        for part in ("train", "test", "test_label"):
            (source / part).mkdir(parents=True)
        for number in range(size):
            for part, frame in zip(("train", "test"), rows[10 * number :][:1200].iter_slices(600)):
                frame.write_csv(source / part / f"unit-{number}.txt", include_header=False)
            (source / "test_label" / f"unit-{number}.txt").write_text("0\n" * 550 + "1\n" * 50)
        workspace = made(
            here, str(size), "--dataset", "smd", "--source", source, "--detectors", "fusion"
        )
        figures[f"first run of {size}"] = seconds_of(workspace.run)
    return figures | retrainings(workspace, rows)


def retrainings(workspace: Workspace, rows: pl.DataFrame) -> dict:
    """Medians of three turns, as the difference between two runs is small beside a shared machine's
    noise.
    """
    (history,) = (workspace.root / "data/raw/unit-0/train").iterdir()
    named, lengths = (
        rows.rename({name: f"sensor_{n}" for n, name in enumerate(rows.columns, 1)}),
        count(700, 10),
    )
    ways, seconds = {"one changed": ()}, defaultdict(list)
    if "--asset" in workspace.cli("run", "--help"):
        ways["one changed, with --asset"] = ("--asset", "unit-0")
    for _ in range(3):
        seconds["idle"].append(seconds_of(workspace.run))
        for way, options in ways.items():
            named[: next(lengths)].write_parquet(history)
            seconds[way].append(seconds_of(partial(workspace.run, *options)))
            assert "train unit-0 fusion" in workspace.output
    return {way: float(np.median(found)) for way, found in seconds.items()}


def fleet(here: Workspace, data: Path) -> dict:
    """Two independent processes, each with half of the servers, show what two cores can give."""
    servers = [
        (name, file.stem)
        for name in ("smd", "asd")
        for file in sorted((data / name / "train").iterdir())
    ]

    def of(name: str, chosen: list[tuple[str, str]]) -> Workspace:
        for dataset in ("smd", "asd"):
            entities = (
                word for own, entity in chosen if own == dataset for word in ("--entity", entity)
            )
            detectors = ("--detectors", "fusion") if dataset == "smd" else ()
            workspace = made(
                here, name, "--dataset", dataset, "--source", data / dataset, *entities, *detectors
            )
        return workspace

    one, two, halves = (
        of("one", servers),
        of("two", servers),
        [of("even", servers[::2]), of("odd", servers[1::2])],
    )
    with ThreadPoolExecutor(2) as pool:
        figures = {
            "one worker": seconds_of(partial(one.run, "--workers", 1)),
            "two workers": seconds_of(partial(two.run, "--workers", 2)),
            "two processes": seconds_of(lambda: list(pool.map(Workspace.run, halves))),
        }
    assert one.outputs() == two.outputs()
    return figures


def http(here: Workspace, _: Path) -> dict:
    rows, port, seconds = table(8_000, 20), free_port(), []
    rows[:5_000].write_csv(here.root / "history.csv")
    workspace = made(here, "served", "--train", "history.csv", "--detectors", "fusion")
    workspace.run(alone=True)
    with workspace.started("sensorgraph", "serve", "--port", port, stdout=subprocess.DEVNULL):
        wait_for(lambda: answers(f"http://127.0.0.1:{port}/health"))
        connection = HTTPConnection("127.0.0.1", port)
        for row in rows[5_000:].iter_rows(named=True):
            body, start = json.dumps({"rows": [row]}, default=str).encode(), time.perf_counter()
            connection.request(
                "POST", "/assets/plant/score", body, {"Content-Type": "application/json"}
            )
            assert b'"score"' in connection.getresponse().read()
            seconds.append(time.perf_counter() - start)
    return dict(zip(("median ms", "p99 ms"), np.percentile(seconds[100:], [50, 99]) * 1000))


def workload(name: str, rows: int, sensors: int, here: Workspace, _: Path) -> dict:
    output = here.call(sys.executable, CHECKOUT / "benchmarks/workloads.py", name, rows, sensors)
    return json.loads(output.splitlines()[-1])


CASES = {
    "run": run,
    "assets": assets,
    "fleet": fleet,
    "http": http,
    "score": partial(workload, "score", 200_000, 100),
    "long": partial(workload, "fit", 520_000, 100),
    "wide": partial(workload, "fit", 20_000, 1_000),
    "wider": partial(workload, "fit", 20_000, 2_000),
}


def measure(case: str, commit: str | None, data: Path) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        here, code = Workspace(folder), CHECKOUT if commit is None else Path(folder, "release")
        if commit:
            here.call("git", "clone", "--quiet", CHECKOUT, code)
            here.call("git", "-C", code, "checkout", "--quiet", commit)
        here.env["PYTHONPATH"] = os.pathsep.join(
            str(code / part) for part in ("components", "flows")
        )
        return CASES[case](here, data)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with smd and asd")
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--release", default=FIRST_RELEASE, help="the commit to compare with")
    parser.add_argument("--rounds", type=int, default=1, help="of which the median is shown")
    parser.add_argument("--results", type=Path, default=RESULTS / "releases")
    arguments = parser.parse_args()
    shared_prefect()  # or the first case would pay for its start
    for case in arguments.cases:
        rounds = defaultdict(list)
        for number, commit in product(range(arguments.rounds), (None, arguments.release)):
            name, work = (
                f"{case}, {commit or 'now'}",
                partial(measure, case, commit, arguments.data.resolve()),
            )
            rounds[name].append(kept(arguments.results / f"{name}, {number}.json", work))
        for name, found in rounds.items():
            figures = (
                f"{what} {np.median([one[what] for one in found]):,.1f}" for what in found[0]
            )
            print(f"{name}: {'; '.join(figures)}", flush=True)


if __name__ == "__main__":
    main()
