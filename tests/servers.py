"""Servers that tests talk to, all on loopback."""

import json
import os
import shutil
import socket
import subprocess
import tempfile
import threading
import time
import uuid
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import httpx

from tests.workspaces import free_port, need, wait_for

QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def answers(url):
    try:
        return httpx.get(url).is_success
    except httpx.TransportError:
        return False


@contextmanager
def webhook(received, status=lambda message: 204):
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            received.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(status(received[-1]))
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def ask(api, route, method="POST", **body):
    """Of a Prefect server.

    It answers 503 while its SQLite is busy, and its own client then asks again too.
    """
    for _ in range(20):
        answer = httpx.request(
            method, f"{api}/{route}", json=None if method == "GET" else body, timeout=60
        )
        if answer.status_code != 503:
            break
        time.sleep(0.2)
    answer.raise_for_status()
    return answer.json() if answer.content else None


class Daemon:
    """A server with a folder and a port of its own, which a test may stop and start again."""

    VARIABLES = {}

    def __init__(self):
        self.scratch, self.port, self.process = tempfile.TemporaryDirectory(), free_port(), None
        self.folder = Path(self.scratch.name)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        self.scratch.cleanup()

    def start(self):
        program, *arguments = map(str, self.command())
        found = need(shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin"), program)
        self.process = subprocess.Popen(
            [found, *arguments], cwd=self.folder, env=os.environ | self.VARIABLES, **QUIET
        )
        wait_for(self.is_up, 60, 0.05)

    def is_up(self):
        assert self.process.poll() is None
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def stop(self):
        self.process.terminate()
        self.process.wait(60)


class Postgres(Daemon):
    def __init__(self):
        super().__init__()
        self.programs = need(
            max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None), "PostgreSQL"
        ).parent
        self.user = {"user": "postgres"} if os.geteuid() == 0 else {}  # it refuses to run as root
        if self.user:
            shutil.chown(self.folder, **self.user)
        self.call("initdb", "--auth=trust", "--username=mlflow", "--no-sync")
        rules = self.folder / "data/pg_hba.conf"
        rules.write_text("host all reader 127.0.0.1/32 scram-sha-256\n" + rules.read_text())
        self.url = f"postgresql+psycopg2://mlflow@127.0.0.1:{self.port}/postgres"

    def new_database(self):
        name = f"test_{uuid.uuid4().hex}"
        subprocess.run(
            [self.programs / "createdb", "-h127.0.0.1", f"-p{self.port}", "-Umlflow", name],
            check=True,
        )
        return f"{self.url.rpartition('/')[0]}/{name}"

    def call(self, program, *arguments):
        command = [self.programs / program, "-D", self.folder / "data", *arguments]
        subprocess.run(command, cwd=self.folder, check=True, **QUIET, **self.user)

    def start(self):
        self.call("pg_ctl", "start", "-o", f"-p {self.port} -h 127.0.0.1 -k {self.folder} -F")

    def stop(self):
        if (self.folder / "data/postmaster.pid").exists():
            self.call("pg_ctl", "stop", "-m", "immediate")


class MariaDb(Daemon):
    def __init__(self):
        super().__init__()
        self.options = [
            "--no-defaults",
            f"--datadir={self.folder}/data",
            *["--user=root"] * (os.geteuid() == 0),
        ]
        install = need(shutil.which("mariadb-install-db"), "MariaDB")
        subprocess.run([install, *self.options], check=True, **QUIET)
        self.url = f"mysql+pymysql://root@127.0.0.1:{self.port}/test"

    def command(self):
        listen = "--bind-address=127.0.0.1", f"--port={self.port}", f"--socket={self.folder}/socket"
        return "mariadbd", *self.options, *listen, "--skip-grant-tables"


class Mosquitto(Daemon):
    def command(self):
        self.folder.chmod(0o777)  # root runs it as another user
        (self.folder / "mosquitto.conf").write_text(
            f"listener {self.port} 127.0.0.1\nallow_anonymous true\n"
            f"persistence true\npersistence_location {self.folder}/\n"
        )
        return "mosquitto", "-c", self.folder / "mosquitto.conf"


class Prometheus(Daemon):
    def __init__(self, target=None, flags=(), **config):
        super().__init__()
        self.url, self.flags = f"http://127.0.0.1:{self.port}", flags
        jobs = [{"job_name": "pump", "static_configs": [{"targets": [target]}]}] if target else []
        config |= {"global": {"scrape_interval": "500ms"}, "scrape_configs": jobs}
        (self.folder / "prometheus.yml").write_text(json.dumps(config))

    def backfill(self, lines):
        (self.folder / "history.txt").write_text("\n".join([*lines, "# EOF\n"]))
        command = [
            need(shutil.which("promtool"), "promtool"),
            "tsdb",
            "create-blocks-from",
            "openmetrics",
        ]
        subprocess.run([*command, "history.txt", "data"], cwd=self.folder, check=True, **QUIET)

    def command(self):
        listen = f"--web.listen-address=127.0.0.1:{self.port}"
        return (
            "prometheus",
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=data",
            listen,
            *self.flags,
        )

    def is_up(self):
        return super().is_up() and answers(f"{self.url}/-/ready")


class Alertmanager(Daemon):
    def __init__(self, receiver, wait="100ms"):
        super().__init__()
        self.url = f"http://127.0.0.1:{self.port}"
        route = {
            "receiver": "test",
            "group_by": ["..."],
            "group_wait": wait,
            "group_interval": "200ms",
        }
        config = {
            "route": route,
            "receivers": [{"name": "test", "webhook_configs": [{"url": receiver}]}],
        }
        (self.folder / "alertmanager.yml").write_text(json.dumps(config))

    def command(self):
        listen = f"--web.listen-address=127.0.0.1:{self.port}", "--cluster.listen-address="
        return (
            "prometheus-alertmanager",
            "--config.file=alertmanager.yml",
            "--storage.path=data",
            *listen,
        )

    def is_up(self):
        return super().is_up() and answers(f"{self.url}/-/ready")


class Minio(Daemon):
    """An S3 server. `variables` and `options` lead a client to it, and to nowhere else."""

    KEY = "minioadmin"  # its default user and password
    VARIABLES = {"MINIO_UPDATE": "off", "MINIO_BROWSER": "off"}

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    @property
    def options(self):
        return {"endpoint_url": self.url, "key": self.KEY, "secret": self.KEY}

    @property
    def variables(self):
        keys = dict.fromkeys(["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"], self.KEY)
        return keys | {"AWS_ENDPOINT_URL": self.url, "AWS_EC2_METADATA_DISABLED": "true"}

    def command(self):
        addresses = [
            "--address",
            f"127.0.0.1:{self.port}",
            "--console-address",
            f"127.0.0.1:{free_port()}",
        ]
        return ["minio", "server", "--quiet", "--certs-dir", "certificates", *addresses, "data"]

    def is_up(self):
        return super().is_up() and answers(f"{self.url}/minio/health/cluster")
