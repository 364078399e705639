import hashlib
import os
import pickle
import shutil
from functools import cache
from pathlib import Path

import pytest
from hypothesis import settings
from playwright.sync_api import expect, sync_playwright
from threadpoolctl import threadpool_limits

import sensorgraph
from sensorgraph.core.training.settings import TrainSettings
from sensorgraph.relations import learning
from sensorgraph.simulation.plant import simulate
from sensorgraph.simulation.settings import SimulationSettings
from sensorgraph_flows import garbage_collection
from tests.connected import Connected
from tests.servers import Postgres
from tests.workspaces import Workspace, need

for name in (
    "MLFLOW_TRACKING_URI",
    "PREFECT_API_URL",
    "SENSORGRAPH_ALERTMANAGER",
    "SENSORGRAPH_APPRISE",
    "SENSORGRAPH_CONSOLE",
    "SENSORGRAPH_LEDGER",
    "SENSORGRAPH_TOKEN",
    "SENSORGRAPH_WEBHOOK",
):
    os.environ.pop(name, None)

# Hundreds of processes are started. Each should find compiled code, and leave the other core to the
# other worker.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(name, "1")
threadpool_limits(1)  # this process has loaded NumPy already
garbage_collection.relax()

SLOW_FIXTURES = {"finished", "connected", "database", "postgres", "visit"}
OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]

PHONE = {"viewport": {"width": 375, "height": 700}, "has_touch": True, "is_mobile": True}
expect.set_options(timeout=30_000)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--train-seed",
        type=int,
        default=0,
        help="the default seed of trainings in this process, to find tests that pass by luck",
    )


def pytest_configure(config):
    TrainSettings.model_fields["seed"].default = config.getoption("--train-seed")
    TrainSettings.model_rebuild(force=True)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Leave to `make test-all` whatever needs a workspace that has run, a server or a browser."""
    for item in items:
        if SLOW_FIXTURES & set(item.fixturenames) and not item.get_closest_marker("first_run"):
            item.add_marker(pytest.mark.slow)
        if not item.get_closest_marker("slow") and not item.get_closest_marker("xdist_group"):
            # One worker takes a whole file, so that its fixtures are made once.
            is_fitted = "fitted" in item.fixturenames
            item.add_marker(pytest.mark.xdist_group("library" if is_fitted else item.path.stem))


@pytest.fixture(scope="session", autouse=True)
def remembered_networks():
    """Train a relation network once for the same rows and settings. Many tests vary only the rest.

    A test of repeatability clears it.
    """
    networks = {}
    fit_network = learning.fit_network

    def remembering(examples, layout, training):
        if training.checkpoint:
            return fit_network(examples, layout, training)
        key = hashlib.sha1(pickle.dumps((examples, layout, training.settings))).digest()
        if key not in networks:
            networks[key] = fit_network(examples, layout, training)
        return networks[key]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(learning, "fit_network", remembering)
        yield networks


def pytest_runtest_setup(item):
    # The quick tests start too few commands to repay the start of a fork server.
    Workspace.forks = bool(item.get_closest_marker("slow"))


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
    return cache(
        lambda name: sensorgraph.fit(plant.history.to_frame(), name, train={"preset": "quick"})
    )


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
        "init",
        "my plant",
        "--train",
        "history.csv",
        "--test",
        "test.csv",
        "--detectors",
        "pca",
        "--preset",
        "quick",
    )
    workspace = Workspace(outside.root / "my plant")
    workspace.steps = workspace.run(alone=True)
    return workspace


@pytest.fixture
def workspace(finished, tmp_path):
    return finished.copy(tmp_path / "a copy")


@pytest.fixture(scope="session")
def connected(tmp_path_factory):
    return Connected.with_a_champion(tmp_path_factory.mktemp("connected"))


@pytest.fixture
def site(connected, tmp_path):
    return connected.copy(tmp_path / "site")


@pytest.fixture
def database():
    with Postgres() as server:
        yield server


@pytest.fixture(scope="session")
def shared_database():
    with Postgres() as server:
        yield server


@pytest.fixture
def postgres(shared_database):
    """The URL of an empty database."""
    return shared_database.new_database()


@pytest.fixture
def visit():
    """Opens a page, and afterwards insists that it logged no error and fetched nothing from
    elsewhere.
    """
    troubles, own = [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=need(shutil.which("chromium"), "Chromium"), args=OFFLINE
        )

        @cache
        def page_of(person):
            page = browser.new_page(
                **(PHONE if person == "phone" else {}), timezone_id="Pacific/Chatham"
            )
            page.on(
                "console", lambda message: message.type == "error" and troubles.append(message.text)
            )
            page.on("pageerror", troubles.append)
            page.on("dialog", troubles.append)
            page.on(
                "request",
                lambda r: (
                    r.is_navigation_request()
                    or r.url.startswith(tuple(own))
                    or troubles.append(r.url)
                ),
            )
            return page

        def visit(where, person="first"):
            """A file, or a URL of the console.

            Each `person` has cookies of their own, and "phone" a phone.
            """
            own.extend([] if isinstance(where, Path) else ["/".join(where.split("/")[:3]) + "/"])
            page_of(person).goto(where.as_uri() if isinstance(where, Path) else where)
            return page_of(person)

        visit.troubles = troubles
        yield visit
        browser.close()
    assert troubles == []
