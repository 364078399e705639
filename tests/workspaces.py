"""Drive a real workspace through the real command line."""

import atexit
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import psutil
import pytest
import yaml
from filelock import FileLock

from sensorgraph.history.journal import Journal
from sensorgraph.history.row_store import RowStore
from sensorgraph.params import Params, merged
from sensorgraph.registry.store import Registry
from sensorgraph.stages import execute
from sensorgraph.stages.configure import configure
from sensorgraph.workspace.paths import ASSET_STAGES, DETECTOR_STAGES, AssetPaths
from tests.forking import forking_bin

BIN = Path(sys.executable).parent
PREFECT_SERVER = """
import os, pathlib, sys
from sensorgraph_flows.scheduling.prefect_server import prefect_api

with prefect_api(pathlib.Path.cwd()) as wait:
    wait()
    print(os.environ["PREFECT_API_URL"], flush=True)
    sys.stdin.read()
"""


def environment(**extra):
    """Without a git identity, as on a new machine."""
    path = f"{BIN}{os.pathsep}{os.environ['PATH']}"
    return (
        os.environ
        | {"PATH": path, "GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"}
        | extra
    )


def need(program, what):
    if not program:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")
    return program


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_for(condition, seconds=120, every=0.2):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(every)
    return result


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@cache
def shared_prefect():
    """The settings for a real Prefect server that this process's runs share.

    Starting one is a third of a run.
    """
    home = Path(tempfile.mkdtemp(prefix="prefect-"))
    server = subprocess.Popen(
        [sys.executable, "-c", PREFECT_SERVER],
        cwd=home,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )
    atexit.register(shutil.rmtree, home, ignore_errors=True)
    atexit.register(server.communicate)  # which closes its input
    return {"PREFECT_API_URL": server.stdout.readline().strip(), "PREFECT_HOME": str(home)}


class Workspace:
    forks = False  # see forking.py. The slow tests switch it on, and the benchmarks do not

    def __init__(self, root):
        self.root, self.env = Path(root), {}

    def call(self, *command, ok=True, fresh=False, **env):
        """Run a command, and return its output. Unless `fresh`, `sensorgraph` may be forked."""
        if self.forks and not fresh and "PYTHONPATH" not in self.env:
            env["PATH"] = f"{self._forking_bin(command, env)}{os.pathsep}{environment()['PATH']}"
        done = subprocess.run(
            list(map(str, command)),
            cwd=self.root,
            env=environment(**env | self.env),
            capture_output=True,
            text=True,
        )
        output = done.stdout + done.stderr
        assert (done.returncode == 0) == ok and "Traceback" not in output, output
        return output

    def _forking_bin(self, command, env):
        settings = {
            name: value for name, value in (env | self.env).items() if name.startswith("PREFECT_")
        }
        runs_a_flow = command[0] == "sensorgraph" and command[1] in ("run", "tune")
        if runs_a_flow and settings and settings == shared_prefect():
            return forking_bin(**settings)
        return forking_bin()

    def cli(self, *arguments, ok=True):
        return self.call("sensorgraph", *arguments, ok=ok)

    def run(self, *arguments, ok=True, alone=False):
        """Return the steps that the flow ran.

        `alone` runs it just as a user would, with no shared server.
        """
        self.output = self.call(
            "sensorgraph",
            "run",
            *arguments,
            ok=ok,
            fresh=alone,
            **({} if alone else shared_prefect()),
        )
        return [line.strip() for line in self.output.splitlines() if line.startswith("  ")]

    @contextmanager
    def started(self, *command, **options):
        """A background process, ended afterwards with all that it started."""
        process = subprocess.Popen(
            list(map(str, command)), cwd=self.root, env=environment(**self.env), **options
        )
        try:
            yield process
        finally:
            family = (
                psutil.Process(process.pid).children(recursive=True)
                if process.poll() is None
                else []
            )
            for member in [process, *family]:
                with suppress(psutil.NoSuchProcess):
                    member.kill()
            process.wait()

    def holding_registration(self):
        """While this lock is held, a run cannot get past its `register` stage."""
        return FileLock(AssetPaths(self.root, "plant").private("register.lock"))

    def set(self, **sections):
        file = self.root / "params.yaml"
        file.write_text(
            yaml.safe_dump(merged(yaml.safe_load(file.read_text()), sections), sort_keys=False)
        )

    def commit(self):
        self.call("git", "add", ".")
        self.call(
            "git",
            "-c",
            "user.name=test",
            "-c",
            "user.email=test@localhost",
            "commit",
            "-m",
            "Retrain",
        )

    def copy(self, target):
        return Workspace(shutil.copytree(self.root, target, symlinks=True))

    def rebuild(self, version, target):
        """As the manual says, from the DVC remote. Returns the digest of the model."""
        self.env["MLFLOW_TRACKING_URI"] = self.registry.uri
        download = (
            "--run-id",
            version.run_id,
            "--artifact-path",
            "workspace",
            "--dst-path",
            f"{target}-inputs",
        )
        self.call("mlflow", "artifacts", "download", *download)
        del self.env["MLFLOW_TRACKING_URI"]
        self.call("git", "clone", ".", target)
        clone = Workspace(target)
        clone.call("cp", "-r", f"{target}-inputs/workspace/.", ".")
        clone.call("dvc", "pull", "data/raw/plant.dvc")
        clone.cli("upgrade")
        clone.call("dvc", "repro")
        return clone.json(f"artifacts/plant/{version.detector}/registration.json")["digest"]

    def json(self, path):
        return json.loads((self.root / path).read_text())

    def outputs(self):
        folders = (
            "artifacts",
            "data/ingested",
            "data/validated",
            "data/prepared",
            "data/relations",
        )
        return {
            str(f.relative_to(self.root)): f.read_bytes()
            for d in folders
            for f in (self.root / d).rglob("*")
            if f.is_file()
        }

    @property
    def registry(self):
        return Registry(self.root)

    @property
    def params(self):
        return Params.load(self.root / "params.yaml")

    def store(self, asset="plant"):
        return RowStore(
            AssetPaths(self.root, asset), self.params.assets[asset].read, Journal(self.root)
        )

    def build(self):
        """Every stage in this process, for tests of what comes after them.

        Returns the detectors' places.
        """
        configure(self.root)
        all_paths = [AssetPaths(self.root, "plant", name) for name in self.params.detectors]
        for stage in ASSET_STAGES:
            if stage == "prepare":
                shutil.rmtree(all_paths[0].prepared, ignore_errors=True)
                shutil.rmtree(all_paths[0].relations, ignore_errors=True)
            execute(stage, AssetPaths(self.root, "plant"))
        for paths in all_paths:
            for stage in DETECTOR_STAGES:
                execute(stage, paths)
        return all_paths
