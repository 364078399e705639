import os
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import pytest
from hypothesis import settings

import sensorgraph
from sensorgraph.simulation.plant import simulate
from sensorgraph.simulation.settings import SimulationSettings
from tests.servers import QUIET
from tests.workspaces import Workspace, free_port, need

for name in (
    "MLFLOW_TRACKING_URI",
    "PREFECT_API_URL",
    "SENSORGRAPH_LEDGER",
    "SENSORGRAPH_TOKEN",
    "SENSORGRAPH_WEBHOOK",
):
    os.environ.pop(name, None)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    for item in items:
        if {"finished", "postgres"} & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the public data is not beside the checkout")
    return folder


@pytest.fixture(scope="session")
def plant():
    return simulate()


@pytest.fixture(scope="session")
def fitted(plant):
    """A detector by name, trained once on the simulated plant."""
    return cache(lambda name: sensorgraph.fit(plant.history.to_frame(), name, train={"preset": "quick"}))


@pytest.fixture(scope="session")
def small():
    """Eight of the plant's sensors: three days of history, and a week with faults."""
    whole = simulate(SimulationSettings(seed=1, history_days=3, test_days=7))
    sensors = ["LIT101", "P101", "FIT102", "IT101", "P202", "FIT201", "IT201", "DPIT201"]
    return whole.history.select(sensors).to_frame(), whole.test.select(sensors).to_frame()


@pytest.fixture(scope="session")
def finished(small, tmp_path_factory):
    """A workspace after its first run, with `pca` as champion. Tests work on copies."""
    outside = Workspace(tmp_path_factory.mktemp("first run"))
    for frame, name in zip(small, ("history.csv", "test.csv")):
        frame.write_csv(outside.root / name)
    outside.cli(
        "init", "my plant", "--train", "history.csv", "--test", "test.csv", "--detectors", "pca", "--preset", "quick"
    )
    workspace = Workspace(outside.root / "my plant")
    workspace.steps = workspace.run()
    return workspace


@pytest.fixture
def workspace(finished, tmp_path):
    return finished.copy(tmp_path / "a copy")


@pytest.fixture
def postgres():
    programs = need(max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None), "PostgreSQL").parent
    user = {"user": "postgres"} if os.geteuid() == 0 else {}  # it refuses to run as root
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, **user)

        def call(program, *arguments):
            subprocess.run(
                [programs / program, "-D", f"{folder}/data", *arguments], cwd=folder, check=True, **QUIET, **user
            )

        port = free_port()
        call("initdb", "--auth=trust", "--username=mlflow", "--no-sync")
        call("pg_ctl", "start", "-o", f"-p {port} -h 127.0.0.1 -k {folder} -F")
        try:
            yield f"postgresql+psycopg2://mlflow@127.0.0.1:{port}/postgres"
        finally:
            call("pg_ctl", "stop", "-m", "immediate")
