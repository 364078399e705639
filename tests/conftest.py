import os
from functools import cache
from pathlib import Path

import pytest
from hypothesis import settings

import sensorgraph
from sensorgraph.data.plant import simulate

for name in ("MLFLOW_TRACKING_URI", "PREFECT_API_URL", "SENSORGRAPH_TOKEN", "SENSORGRAPH_WEBHOOK"):
    os.environ.pop(name, None)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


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
