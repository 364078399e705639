"""Time the command line and the HTTP service in real workspaces, with Prefect's server running."""

import json
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from http.client import HTTPConnection
from pathlib import Path
from statistics import median

from benchmarks.harness.suite import Figures
from benchmarks.protocols.speed import latency, seconds_of, table
from tests.servers import answers
from tests.workspaces import Workspace, free_port, shared_prefect, wait_for

ASSET_ROWS = 600
ROUNDS = 3
WARM_UP_REQUESTS = 100


@contextmanager
def scratch_folder() -> Iterator[Path]:
    shared_prefect()  # or the first run would pay for its start
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def new_workspace(folder: Path, *options: object) -> Workspace:
    Workspace(folder).cli("init", "workspace", "--detectors", "fusion", *options)
    return Workspace(folder / "workspace")


def run_a_server(data: Path) -> Figures:
    with scratch_folder() as folder:
        source = ("--dataset", "smd", "--source", data / "smd", "--entity", "machine-1-6")
        workspace = new_workspace(folder, *source)
        return {"s at first": seconds_of(workspace.run), "s when idle": seconds_of(workspace.run)}


def run_a_fleet(assets: int) -> Figures:
    """Time a fleet of small assets: its first run, an idle run, and one after a change of one."""
    rows = table(10 * assets + 2 * ASSET_ROWS, 4)
    with scratch_folder() as folder:
        for number in range(assets):
            (folder / f"machines/unit-{number}").mkdir(parents=True)
            history = rows.slice(10 * number, ASSET_ROWS)
            history.write_csv(folder / f"machines/unit-{number}/history.csv")
        workspace = new_workspace(folder, "--each", "machines/*")
        first = seconds_of(workspace.run)
        idle, changed = [], []
        for number in range(ROUNDS):
            idle.append(seconds_of(workspace.run))
            later = rows.slice(ASSET_ROWS + 100 * number, 100)
            later.write_csv(workspace.root / f"data/raw/unit-0/train/later-{number}.csv")
            changed.append(seconds_of(workspace.run))
            assert "train unit-0 fusion" in workspace.output
    return {"s at first": first, "s when idle": median(idle), "s for one changed": median(changed)}


def post_rows(sensors: int) -> Figures:
    rows = table(8_000, sensors)
    port = free_port()
    seconds = []
    with scratch_folder() as folder:
        rows[:5_000].write_csv(folder / "history.csv")
        workspace = new_workspace(folder, "--train", "history.csv")
        workspace.run()
        with workspace.started("sensorgraph", "serve", "--port", port, stdout=subprocess.DEVNULL):
            wait_for(lambda: answers(f"http://127.0.0.1:{port}/health"))
            connection = HTTPConnection("127.0.0.1", port)
            headers = {"Content-Type": "application/json"}
            for row in rows[5_000:].iter_rows(named=True):
                body = json.dumps({"rows": [row]}, default=str).encode()
                start = time.perf_counter()
                connection.request("POST", "/assets/plant/score", body, headers)
                assert b'"score"' in connection.getresponse().read()
                seconds.append(time.perf_counter() - start)
    return latency(seconds[WARM_UP_REQUESTS:])
