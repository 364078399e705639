"""The real monitor on one core, and the console beside it, for a fleet in PostgreSQL.

One asset lives through a year, by the monitor's own path. The others get links to its files, and
copies of its incidents and its champion. Then each is sent a row every 10 seconds.
"""

import os
import shutil
import subprocess
import tempfile
import threading
import time
from dataclasses import asdict
from pathlib import Path

import httpx
import numpy as np
import psutil
import sqlalchemy

from benchmarks.harness.suite import Figures
from benchmarks.protocols.speed import peak_gigabytes, signals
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
STEADY_SECONDS = 60  # for which the monitor is watched once it is warm
PAGE_LOADS = 10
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


def next_rows(workspace: Workspace, assets: list[str]) -> list[int]:
    journal = Journal(workspace.root)
    return [(tick_of(journal.state(asset).newest) - START) // STEP + 1 for asset in assets]


def time_pages(workspace: Workspace) -> Figures:
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    incidents = Ledger.of(workspace.root).incidents("plant")
    routes = {
        "the fleet": "/",
        "an asset": "/console/assets/plant",
        "its sensors": "/console/assets/plant/sensors",
        "its models": "/console/assets/plant/models",
        "the list of incidents": "/console/incidents",
        "an incident": f"/console/incidents/{incidents[len(incidents) // 2].id}",
        "a year of scores": "/assets/plant/scores?last=all",
        "a year of a sensor": "/assets/plant/sensor?name=s1&last=all",
    }
    figures = {}
    command = ("sensorgraph", "serve", "--port", port)
    with workspace.started(*command, stdout=subprocess.DEVNULL) as server:
        wait_for(lambda: answers(f"{url}/health"), 600)
        for page, route in routes.items():
            loads = [httpx.get(url + route, timeout=60) for _ in range(PAGE_LOADS)]
            seconds = [load.raise_for_status().elapsed.total_seconds() for load in loads]
            figures[f"Page of {page}, slowest of ten, s"] = max(seconds)
        figures["The console's memory, GB"] = peak_gigabytes(server.pid)
    return figures


def time_monitor(workspace: Workspace, plant: Plant) -> Figures:
    def slowest_asset() -> int:
        return min(next_rows(workspace, plant.assets))

    def seconds_until_past(row: int) -> float:
        start = time.monotonic()
        wait_for(lambda: slowest_asset() > row, 3600, 2)
        return time.monotonic() - start

    figures = {}
    command = ("taskset", "-c", 0, "sensorgraph", "monitor")
    with workspace.started(*command, stdout=subprocess.DEVNULL) as monitor:
        figures["Warming up all assets, s"] = seconds_until_past(plant.row)
        time.sleep(3 * STEP_SECONDS)
        process = psutil.Process(monitor.pid)
        process.cpu_percent()
        rows_behind = []
        for _ in range(STEADY_SECONDS // 3):
            time.sleep(3)
            rows_behind.append(plant.row - slowest_asset())
        figures["The monitor's load, % of a core"] = process.cpu_percent()
        figures["Rows behind, with the wait for late ones"] = max(rows_behind)
        figures |= time_pages(workspace)
        figures["The monitor's memory, GB"] = peak_gigabytes(monitor.pid)
        monitor.terminate()
        monitor.wait()
    with workspace.started(*command, stdout=subprocess.DEVNULL):
        figures["Catching up after a restart, s"] = seconds_until_past(plant.row - 1)
    return figures


def measure(asset_count: int) -> Figures:
    rows = simulated()
    assets = ["plant", *(f"plant-{number}" for number in range(2, asset_count + 1))]
    with tempfile.TemporaryDirectory() as folder, Postgres() as database:
        workspace = Workspace(Path(folder, "fleet"))
        live_a_year(workspace, rows)
        multiply(workspace, assets[1:])
        read = {"time": "time", "layout": "wide"}
        source = {"url": database.url, "table": "readings", "read": read}
        workspace.set(
            assets={asset: {"source": source | {"where": {"machine": asset}}} for asset in assets}
        )
        plant = Plant(database.url, assets, rows, min(next_rows(workspace, assets)))
        writer = threading.Thread(target=plant.run)
        writer.start()
        try:
            return time_monitor(workspace, plant)
        finally:
            plant.stopped.set()
            writer.join()
