"""The real monitor on one core, and the console beside it, for a fleet in PostgreSQL.

One asset lives through a year, by the monitor's own path. The others get links to its files, and
copies of its incidents and its champion. Then each is sent a row every 10 seconds.
"""

import argparse
import os
import re
import shutil
import subprocess
import threading
import time
from dataclasses import asdict
from pathlib import Path

import httpx
import numpy as np
import psutil
import sqlalchemy

from benchmarks.results import RESULTS
from benchmarks.scale import signals
from sensorgraph.core.readings import Readings
from sensorgraph.core.time import SECOND, tick_of
from sensorgraph.history.journal import Journal
from sensorgraph.history.parquet_store import ParquetStore
from sensorgraph.incidents.ledger import Ledger
from sensorgraph.incidents.sightings import Sightings
from sensorgraph.registry import promotion
from sensorgraph.registry.store import CHAMPION
from sensorgraph.workspace.paths import AssetPaths
from sensorgraph_flows.monitoring.stream import AssetStream
from sensorgraph_flows.scaffolding.create import NewAsset, create
from tests.servers import Postgres, answers
from tests.workspaces import Workspace, free_port, wait_for

SENSORS, STEP_SECONDS, FAULTS = 40, 10, 100
DAY = 86400 // STEP_SECONDS
WEEK, YEAR = 7 * DAY, 365 * DAY
START, STEP = tick_of("2025-01-01T00:00:00Z"), STEP_SECONDS * SECOND


def simulated() -> Readings:
    """A year, and a week for the live rows."""
    values = signals(YEAR + WEEK, SENSORS).round(3)
    for number, row in enumerate(np.linspace(WEEK + DAY, YEAR - DAY, FAULTS).astype(int)):
        values[row : row + 100, number % SENSORS] += 2
    return Readings(
        tuple(f"s{n}" for n in range(SENSORS)),
        values,
        START + STEP * np.arange(len(values)),
        utc=True,
    )


def live_a_year(workspace: Workspace, rows: Readings) -> None:
    parquet = ParquetStore(AssetPaths(workspace.root, "plant").collected)
    first_week = NewAsset("plant", {}, lambda _: parquet.add(rows.take(slice(WEEK)).to_frame()))
    create(workspace.root, [first_week], ["fusion"], None)
    workspace.build()
    promotion.promote(workspace.registry, "plant", 1, "it is the first")
    stream = AssetStream(workspace.store(), [])
    stream.follow(workspace.registry.last_known("plant"))
    for start in range(WEEK, YEAR, WEEK):
        stream.take(rows.take(slice(start, min(start + WEEK, YEAR))))
        stream.record()
        stream.store.flush()


def multiply(workspace: Workspace, others: list[str]) -> None:
    root, registry, ledger = workspace.root, workspace.registry, Ledger.of(workspace.root)
    first, champion, journal = (
        AssetPaths(root, "plant"),
        registry.aliased("plant", CHAMPION),
        Journal(root),
    )
    for paths in (AssetPaths(root, asset) for asset in others):
        shutil.copytree(first.collected, paths.collected, copy_function=os.link)
        shutil.copytree(first.scored, paths.scored, copy_function=os.link)
        journal.note(paths.asset, **asdict(journal.state("plant")))
        ledger.record(paths.asset, Sightings(ledger.incidents("plant"), STEP))
        with registry.client() as client:
            client.create_registered_model(paths.asset)
            client.create_model_version(
                paths.asset, champion.source, champion.run_id, champion.tags
            )
            client.set_registered_model_alias(paths.asset, CHAMPION, "1")
        registry.refresh_cache(paths.asset)


class Plant:
    """It writes each asset's next row every 10 seconds."""

    def __init__(self, url: str, assets: list[str], rows: Readings, first_row: int) -> None:
        self.engine, self.assets, self.rows, self.row = (
            sqlalchemy.create_engine(url),
            assets,
            rows,
            first_row,
        )
        self.stopped = threading.Event()
        columns = ", ".join(f"{name} float8" for name in rows.sensors)
        with self.engine.begin() as connection:
            connection.exec_driver_sql(
                f"CREATE TABLE readings (machine text, time timestamptz, {columns}, PRIMARY KEY "
                "(machine, time))"
            )

    def run(self) -> None:
        insert, due = f"INSERT INTO readings VALUES (%s, %s{', %s' * SENSORS})", time.monotonic()
        while not self.stopped.wait(max(due - time.monotonic(), 0)):
            record = (
                self.rows.moment(self.rows.clock[self.row]),
                *self.rows.values[self.row].tolist(),
            )
            with self.engine.begin() as connection:
                connection.exec_driver_sql(insert, [(asset, *record) for asset in self.assets])
            self.row, due = self.row + 1, due + STEP_SECONDS


def peak_gigabytes(process: subprocess.Popen) -> float:
    return (
        int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1])
        * 1024
        / 1e9
    )


def next_rows(workspace: Workspace, assets: list[str]) -> list[int]:
    journal = Journal(workspace.root)
    return [(tick_of(journal.state(asset).newest) - START) // STEP + 1 for asset in assets]


def time_pages(workspace: Workspace) -> None:
    port, incident = free_port(), Ledger.of(workspace.root).incidents("plant")[FAULTS // 2].id
    url = f"http://127.0.0.1:{port}"
    pages = [
        f"/console/assets/plant{tab}"
        for tab in ("", "/sensors", "/sensor?name=s1", "/graph", "/models")
    ]
    pages += [
        f"/console/{page}" for page in ("incidents", "incidents?show=all&search=s1", "silences")
    ]
    plots = [
        f"/assets/plant/{plot}last={span}"
        for plot in ("scores?", "sensor?name=s1&")
        for span in ("1d", "30d", "all")
    ]
    with workspace.started(
        "sensorgraph", "serve", "--port", port, stdout=subprocess.DEVNULL
    ) as server:
        wait_for(lambda: answers(f"{url}/health"), 600)
        for route in ("/", *pages, f"/console/incidents/{incident}", *plots):
            seconds = [
                httpx.get(url + route, timeout=60).raise_for_status().elapsed.total_seconds()
                for _ in range(10)
            ]
            print(
                f"{route}: median {np.median(seconds):.2f} s, slowest {max(seconds):.2f} s",
                flush=True,
            )
        print(f"The console's memory: {peak_gigabytes(server):.2f} GB")


def time_monitor(workspace: Workspace, plant: Plant, minutes: float) -> None:
    def rows_behind() -> int:
        return plant.row - min(next_rows(workspace, plant.assets))

    command, first_row = ("taskset", "-c", 0, "sensorgraph", "monitor"), plant.row
    with workspace.started(*command, stdout=subprocess.DEVNULL) as monitor:
        start, process = time.monotonic(), psutil.Process(monitor.pid)
        wait_for(lambda: min(next_rows(workspace, plant.assets)) > first_row, 3600, 2)
        print(
            f"All {len(plant.assets)} assets were warm after {time.monotonic() - start:.0f} s",
            flush=True,
        )
        time.sleep(3 * STEP_SECONDS)
        process.cpu_percent()
        behind = []
        for _ in range(round(60 * minutes / 3)):
            time.sleep(3)
            behind.append(rows_behind())
        print(
            f"Then {process.cpu_percent():.0f}% of the core; "
            f"at most {max(behind)} rows behind, with the wait"
        )
        time_pages(workspace)
        print(f"The monitor's memory: {peak_gigabytes(monitor):.2f} GB", flush=True)
        monitor.terminate()
        monitor.wait()
    with workspace.started(*command, stdout=subprocess.DEVNULL):
        start, first_row = time.monotonic(), plant.row
        wait_for(lambda: min(next_rows(workspace, plant.assets)) >= first_row, 3600, 2)
        print(f"After a restart, all had caught up in {time.monotonic() - start:.0f} s", flush=True)
        plant.stopped.set()
        wait_for(lambda: rows_behind() == 0, 120, 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--assets", type=int, default=200)
    parser.add_argument("--minutes", type=float, default=3)
    parser.add_argument(
        "--pages", action="store_true", help="time the console alone, without the monitor"
    )
    parser.add_argument(
        "--results", type=Path, default=RESULTS / "monitoring", help="the fleet is kept here"
    )
    arguments = parser.parse_args()
    workspace, rows = Workspace(arguments.results.resolve() / str(arguments.assets)), simulated()
    assets = ["plant", *(f"plant-{number}" for number in range(2, arguments.assets + 1))]
    if not (ready := workspace.root / "ready").exists():
        shutil.rmtree(workspace.root, ignore_errors=True)
        live_a_year(workspace, rows)
        multiply(workspace, assets[1:])
        ready.touch()
    print(
        f"{len(Ledger.of(workspace.root).incidents('plant'))} incidents for each asset", flush=True
    )
    if arguments.pages:
        workspace.set(assets={asset: {} for asset in assets})
        return time_pages(workspace)
    with Postgres() as database:
        source = {
            "url": database.url,
            "table": "readings",
            "read": {"time": "time", "layout": "wide"},
        }
        workspace.set(
            assets={asset: {"source": source | {"where": {"machine": asset}}} for asset in assets}
        )
        plant = Plant(database.url, assets, rows, min(next_rows(workspace, assets)))
        threading.Thread(target=plant.run, daemon=True).start()
        time_monitor(workspace, plant, arguments.minutes)


if __name__ == "__main__":
    main()
