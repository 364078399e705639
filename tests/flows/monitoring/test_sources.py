"""Each source against its real server, which stops in mid-stream, and with a monitor that is
killed.
"""

import json
import threading
import time
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from wsgiref.simple_server import make_server

import httpx
import numpy as np
import polars as pl
import prometheus_client
import pytest
import sqlalchemy
from asyncua import sync, ua
from paho.mqtt import publish

from sensorgraph.core.readings import in_time_order
from sensorgraph.core.time import tick_of
from sensorgraph.reading.read import read
from sensorgraph.registry import promotion
from sensorgraph.scoring.model import Model
from tests.pump import pump
from tests.servers import Mosquitto, Prometheus
from tests.workspaces import Workspace, free_port, wait_for

pytestmark = pytest.mark.slow

SENSORS = ["speed", "flow", "pressure", "oil"]
HISTORY, PART = 1200, 40
QUICK = {"every": "200ms", "wait": "300ms"}


@pytest.fixture
def rows():
    """They began two days ago."""
    start = datetime.now(UTC).replace(second=0, microsecond=0) - timedelta(days=2)
    frame = pl.DataFrame(pump(HISTORY + 4 * PART)).drop("timestamp")
    return [
        {"timestamp": start + timedelta(minutes=number)} | row
        for number, row in enumerate(frame.to_dicts())
    ]


def connect(folder, *options, **source):
    said = Workspace(folder).cli("init", "site", "--detectors", "mahalanobis", "--from", *options)
    workspace = Workspace(folder / "site")
    workspace.set(assets={"plant": {"source": QUICK | source}})
    workspace.said = said
    return workspace


def make_champion(workspace):
    workspace.build()
    promotion.promote(workspace.registry, "plant", 1, "test")


@contextmanager
def monitor(workspace):
    file = workspace.root.parent / "log"
    with (
        file.open("a") as log,
        workspace.started("sensorgraph", "monitor", stdout=log, stderr=log) as process,
    ):
        yield process


def live_through(workspace, server, send):
    """`send` has the next rows come, and returns the last one's time.

    Returns the rows that the monitor added.
    """
    store = workspace.store()
    before = tick_of(store.newest())

    def reach(time):
        wait_for(lambda: tick_of(store.state.newest or 0) >= tick_of(time.isoformat()), 60, 0.05)

    with monitor(workspace) as process:
        reach(send())
        server.stop()
        assert "does not answer" in wait_for(lambda: store.state.trouble, 60, 0.05)
        server.start()
        reach(send())
        wait_for(lambda: not store.state.trouble)
        send()
        process.kill()
    last = send()
    with monitor(workspace) as process:
        reach(last)
        process.terminate()
        assert process.wait(20) == 0
    assert "Traceback" not in (workspace.root.parent / "log").read_text()

    history = in_time_order(read(workspace.root / "data/raw/plant/train"))
    new = history.clock > before
    scored = pl.read_parquet(workspace.root / "data/scored/plant/live").sort("timestamp")
    assert scored["timestamp"].dt.epoch("us").to_list() == history.clock[new].tolist()
    uninterrupted = Model.load(workspace.root / "artifacts/plant/mahalanobis/model").run(history)[0]
    np.testing.assert_allclose(scored["score"], uninterrupted.score[new], rtol=1e-4)
    return history


def in_parts(rows, write):
    parts = (rows[start : start + PART] for start in range(HISTORY, len(rows), PART))

    def send():
        write(part := next(parts))
        return part[-1]["timestamp"]

    return send


def assert_has(history, rows):
    assert history.select(SENSORS).to_frame(exact=True).to_dicts() == rows


def test_postgresql(database, tmp_path, rows):
    engine = sqlalchemy.create_engine(database.url, poolclass=sqlalchemy.NullPool)

    def write(part):
        records = [(row["timestamp"], name, row[name]) for row in part for name in SENSORS]
        with engine.begin() as connection:
            connection.exec_driver_sql("INSERT INTO tags VALUES (%s, %s, %s)", records)

    with engine.begin() as connection:
        connection.exec_driver_sql(
            "CREATE TABLE tags (time timestamptz, tag text, value float8);"
            "CREATE USER reader PASSWORD 'hunter/2'; GRANT SELECT ON tags TO reader"
        )
    write(rows[:HISTORY])
    workspace = connect(
        tmp_path, f"postgresql://reader:hunter%2F2@127.0.0.1:{database.port}/postgres"
    )
    assert (
        "Set SENSORGRAPH_PLANT_SECRET" in workspace.said
        and "Fetched 1,200 rows of 4 sensors" in workspace.said
    )
    assert "SENSORGRAPH_PLANT_SECRET is not set" in workspace.cli("monitor", "--once", ok=False)
    workspace.env["SENSORGRAPH_PLANT_SECRET"] = "hunter/2"
    make_champion(workspace)
    assert_has(live_through(workspace, database, in_parts(rows, write)), rows)
    assert not [
        file for file in tmp_path.rglob("*") if file.is_file() and b"hunter" in file.read_bytes()
    ]


def test_mqtt(tmp_path, rows):
    def write(part):
        """Three sensors in one message, and the fourth on a topic of its own."""
        messages = []
        for row in part:
            time = row["timestamp"]
            together = {name: row[name] for name in SENSORS[:3]} | {"timestamp": time.isoformat()}
            messages.append(("site/pump", json.dumps(together), 1))
            messages.append(
                ("site/pump/oil", json.dumps({"ts": time.timestamp(), "value": row["oil"]}), 1)
            )
        publish.multiple([*messages, ("site/pump/photo", b"\xff\xd8", 1)], "127.0.0.1", broker.port)

    with Mosquitto() as broker:
        workspace = connect(
            tmp_path, f"mqtt://127.0.0.1:{broker.port}", "--topic", "site/pump/#", collect="1199min"
        )
        assert "collects 7d" in workspace.said
        assert "collected nothing" in workspace.cli("monitor", "--once")
        write(rows[:400])  # the broker queues 1,000 messages
        said = workspace.cli("monitor", "--once")
        assert "collected 33% of the 1199min" in said and "'site/pump/photo' is left out" in said
        assert "collected 33%" in workspace.cli("status")
        assert workspace.run() == [] and "collected 33%" in workspace.output
        for first in (400, 800):
            write(rows[first : first + 400])
            said = workspace.cli("monitor", "--once")
        assert "collected enough" in said
        make_champion(workspace)
        assert_has(live_through(workspace, broker, in_parts(rows, write)), rows)


class Controller:
    """asyncua's server, with a history that outlasts a stop."""

    def __init__(self):
        self.url, self.server = f"opc.tcp://127.0.0.1:{free_port()}", sync.Server()
        self.server.set_endpoint(self.url)
        self.server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        space = self.server.register_namespace("urn:pump")
        self.folder = self.server.nodes.objects.add_object(space, "Pump")
        self.nodes = {name: self.folder.add_variable(space, name, 0.0) for name in SENSORS}
        self.history = self.server.aio_obj.iserver.history_manager.storage
        self.run = self.server.tloop.post
        self.history.max_history_data_response_size = 100  # so that it pages
        for node in self.nodes.values():
            self.run(self.history.new_historized_node(node.nodeid, None))
        self.server.start()

    def write(self, part):
        async def write():
            for row in part:
                for name, node in self.nodes.items():
                    value = ua.DataValue(ua.Variant(row[name]), SourceTimestamp=row["timestamp"])
                    await self.history.save_node_value(node.nodeid, value)
                    await node.aio_obj.write_value(value)

        self.run(write())

    def stop(self):
        self.run(self.server.aio_obj.bserver.stop())

    def start(self):
        self.run(self.server.aio_obj.bserver.start())


def test_opc_ua(tmp_path, rows):
    controller = Controller()
    try:
        controller.write(rows[:HISTORY])
        workspace = connect(
            tmp_path, controller.url, "--node", controller.folder.nodeid.to_string(), wait="1s"
        )
        assert workspace.params.assets["plant"].source.nodes["flow"].startswith("nsu=urn:pump;")
        make_champion(workspace)
        assert_has(live_through(workspace, controller, in_parts(rows, controller.write)), rows)
    finally:
        controller.server.stop()


def test_prometheus(tmp_path):
    """Its history is longer than one query may be.

    Then it scrapes a pump that runs by the clock.
    """
    seconds, columns, registry = 11_500, pump(13_000), prometheus_client.CollectorRegistry()
    start = int(time.time()) - seconds
    gauge = prometheus_client.Gauge("pump", "", ["part"], registry=registry)
    for name in SENSORS:
        gauge.labels(name).set_function(lambda name=name: columns[name][int(time.time()) - start])
    exporter = make_server("127.0.0.1", 0, prometheus_client.make_wsgi_app(registry))
    threading.Thread(target=exporter.serve_forever, daemon=True).start()
    server = Prometheus(target := f"127.0.0.1:{exporter.server_port}")
    server.backfill(
        f'pump{{instance="{target}",job="pump",part="{name}"}} {columns[name][second]} '
        f"{start + second}"
        for second in range(seconds)
        for name in SENSORS
    )

    def send():
        time.sleep(1)
        return datetime.now(UTC)

    with server, exporter:
        url = f"prometheus+{server.url}"
        queries = ['pump=pump{part!="oil"}', 'oil.temperature=pump{part="oil"}']
        refusal = Workspace(tmp_path).cli(
            "init", "site", "--from", url, "--query", "a=rate(pump", ok=False
        )
        assert "the query 'a' was refused" in refusal and not (tmp_path / "site").exists()
        workspace = connect(
            tmp_path, url, "--query", queries[0], "--query", queries[1], "--since", "4h", wait="2s"
        )
        make_champion(workspace)
        history = live_through(workspace, server, send)
        span = {"start": start + 5000, "end": history.clock[-1] // 10**6, "step": 1}
        answer = httpx.get(
            f"{server.url}/api/v1/query_range", params={"query": 'pump{part="oil"}'} | span
        ).json()
        exporter.shutdown()
    assert history.sensors == (
        "pump{part=flow}",
        "pump{part=pressure}",
        "pump{part=speed}",
        "oil.temperature",
    )
    assert (history.clock // 10**6).tolist() == list(range(start, span["end"] + 1))
    assert history.values[5000:, 3].tolist() == [
        float(value) for _, value in answer["data"]["result"][0]["values"]
    ]
    assert "data/raw/plant" in workspace.call("dvc", "status")
