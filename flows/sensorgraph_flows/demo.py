"""Run the simulated plant live: it writes to a database, which the real monitor reads and the real
console shows.
"""

import os
import sqlite3
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from sensorgraph.core.readings import Readings
from sensorgraph.core.time import UNITS, now
from sensorgraph.history.parquet_store import ParquetStore
from sensorgraph.incidents.ledger import Ledger
from sensorgraph.params import Params
from sensorgraph.registry.store import Registry
from sensorgraph.simulation.life import Scenario, simulate_life
from sensorgraph.simulation.plant import PROCESSES
from sensorgraph.stages import execute
from sensorgraph.stages.configure import configure
from sensorgraph.workspace.paths import ASSET_STAGES, DETECTOR_STAGES, AssetPaths
from sensorgraph_flows.monitoring.monitor import Monitor
from sensorgraph_flows.notifications.channels import ALERTMANAGER, APPRISE, WEBHOOK
from sensorgraph_flows.notifications.incident_messages import CONSOLE
from sensorgraph_flows.pipeline.promotion import decide
from sensorgraph_flows.scaffolding.create import NewAsset, create
from sensorgraph_flows.service.server import Server

ASSET, DETECTOR, DATABASE = "water-plant", "fusion", "plant.db"
SCENARIO = Scenario(
    days=32, history_days=10, fault_every=1, replaced_on=12.6, wear_from=19, wear_days=12,
    silent_on=None, frozen_on=None, dead_on=17.1,
)  # fmt: skip
SEED, ROWS_A_SECOND = 2, 20
LEAD_ROWS = 360  # before the first fault
HEAD_START = 340  # of those, there when the console opens
# The user's own servers and people must hear nothing of it.
SHARED = (
    WEBHOOK,
    ALERTMANAGER,
    APPRISE,
    "MLFLOW_TRACKING_URI",
    "PREFECT_API_URL",
    "SENSORGRAPH_LEDGER",
)
PLAYING = (
    f"This is a simulated plant. A day passes in {1440 // ROWS_A_SECOND} seconds, and each answer "
    "starts a retraining."
)
PLAYED = "The demo's rows have run out, so no more will come. You can still look around and answer."

Say = Callable[[str], None]


def run_demo(root: Path, port: int, say: Say) -> None:
    server = Server("127.0.0.1", port)
    for name in SHARED:
        os.environ.pop(name, None)
    os.environ[CONSOLE] = server.url
    say("Training on ten days of a simulated water plant ...")
    history, future = _simulated()
    params = _workspace(root, history)
    monitor = Monitor(root, params, say)
    served = server.prepare(root, None, poll=1)
    served.demo = PLAYING

    def play() -> None:
        _play(future, root / DATABASE, monitor.stopped)
        if not monitor.stopped.is_set():
            served.demo = PLAYED
            say(PLAYED)

    threading.Thread(target=play, daemon=True).start()
    threads = [
        threading.Thread(target=monitor.run),
        threading.Thread(target=_retrain, args=[root, monitor.stopped, say]),
    ]
    for thread in threads:
        thread.start()
    say(f"Open {server.url} to watch it. Stop with Ctrl-C.")
    try:
        server.run()
    finally:
        monitor.stopped.set()
        for thread in threads:
            thread.join()


def _simulated() -> tuple[Readings, Readings]:
    """Simulate the history, and what is to come.

    All is dated in the past, as it runs faster than the clock.
    """
    life = simulate_life(SCENARIO, SEED)
    ticks, day = life.readings.clock, UNITS["d"]
    rows = replace(life.readings, time=ticks + (now() - ticks[-1]) // day * day, labels=None)
    split = life.faults[0].start - LEAD_ROWS
    return rows.take(slice(split)), rows.take(slice(split, None))


def _workspace(root: Path, history: Readings) -> Params:
    """Make a workspace with a first champion.

    The stages are called directly, as starting Prefect would take longer.
    """
    source = {
        "url": f"sqlite:///{root / DATABASE}",
        "table": "readings",
        "every": "1s",
        "wait": "1s",
    }
    settings = {"source": source, "graph": {"processes": PROCESSES}}

    def write(_raw: Path) -> None:
        ParquetStore(AssetPaths(root, ASSET).collected).add(history.to_frame())

    create(root, [NewAsset(ASSET, settings, write)], [DETECTOR], None)
    with closing(sqlite3.connect(root / DATABASE)) as database:
        database.execute(
            "CREATE TABLE readings (timestamp TEXT PRIMARY KEY, "
            f"{' REAL, '.join(history.sensors)} REAL)"
        )
    configure(root)
    for stage in (*ASSET_STAGES, *DETECTOR_STAGES):
        execute(stage, AssetPaths(root, ASSET, DETECTOR if stage in DETECTOR_STAGES else ""))
    params = Params.load(root / "params.yaml")
    own = params.assets[ASSET]
    decide(
        Registry(root),
        [AssetPaths(root, ASSET, DETECTOR)],
        own.promotion,
        own.calibration.budget,
        own.evaluation,
    )
    return params


def _play(rows: Readings, file: Path, stopped: threading.Event) -> None:
    insert = f"INSERT INTO readings VALUES (?{', ?' * len(rows.sensors)})"
    start = time.monotonic()
    written = 0
    with closing(sqlite3.connect(file)) as database:
        while written < len(rows) and not stopped.wait(0.2):
            part = rows.take(
                slice(written, HEAD_START + round((time.monotonic() - start) * ROWS_A_SECOND))
            )
            records = zip(part.clock, part.values.astype(float).round(4).tolist())
            with database:
                database.executemany(
                    insert, [(part.moment(tick), *values) for tick, values in records]
                )
            written += len(part)


def _retrain(root: Path, stopped: threading.Event, say: Say) -> None:
    """Retrain after each verdict, in place of a nightly schedule."""
    ledger, learned = Ledger.of(root), 0
    while not stopped.wait(2):
        if (given := sum(len(found.verdicts) for found in ledger.incidents(ASSET))) == learned:
            continue
        say("Retraining with your verdict ...")
        command = [sys.executable, "-c", "from sensorgraph_flows.cli import main; main()", "run"]
        with (
            tempfile.TemporaryFile("w+") as output,
            subprocess.Popen(command, cwd=root, stdout=output, stderr=output) as run,
        ):
            while run.poll() is None:
                if stopped.wait(0.5):
                    return run.terminate()
            output.seek(0)
            say(
                output.read()
                if run.returncode
                else "The run has ended. The incident's page shows what came of it."
            )
        learned = given
