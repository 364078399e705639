"""The GPU tests must not break unnoticed on the many machines that skip them."""

import os
import re
import subprocess
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).parents[1]
ABSENT = (
    "prefect",
    "mlflow",
    "dvc",
    "great_expectations",
    "sqlalchemy",
    "fastapi",
    "fastexcel",
    "plotly",
    "optuna",
    "skops",
    "playwright",
    "sensorgraph_flows",
)


@pytest.mark.slow
def test_they_pass_on_a_cpu_without_the_pipelines_libraries(tmp_path):
    blocker = f"import sys; sys.modules.update(dict.fromkeys({ABSENT!r}))"
    (tmp_path / "sitecustomize.py").write_text(blocker)
    variables = {
        "PYTHONPATH": str(tmp_path),
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
        "PYTEST_ADDOPTS": "-k gdn",  # the other networks take the same path through the tests
        "SENSORGRAPH_TEST_DEVICE": "cpu",
    }
    done = subprocess.run(
        ["make", "test-gpu"],
        cwd=REPOSITORY,
        env=os.environ | variables,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert re.search(r"\d+ passed", done.stdout)
    assert "skipped" not in done.stdout
