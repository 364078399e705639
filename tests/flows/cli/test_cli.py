import json

import mlflow
import pandas as pd
import polars as pl
import pytest
import yaml

from tests.workspaces import Workspace


@pytest.fixture
def here(tmp_path):
    return Workspace(tmp_path)


def test_inspect(here):
    (here.root / "a.csv").write_text(
        "time;[red]flow;label\n01.02.2024 00:00;1,5;0\n01.02.2024 00:01;Bad Input;1\n"
    )
    assert "--read KEY=VALUE" in here.cli("inspect", "a.csv", ok=False)
    found = json.loads(here.cli("inspect", "a.csv", "--json", "--read", "day_first=true"))
    expected = {
        "rows": 2,
        "start": "2024-02-01T00:00:00",
        "interval_seconds": 60,
        "anomalous_rows": 1,
    }
    assert found.items() >= expected.items() and (found["missing"], found["mean"]) == (
        {"[red]flow": 1},
        {"[red]flow": 1.5},
    )
    assert "[red]flow  check" in here.cli("inspect", "a.csv", "--read", "day_first=true")


def test_inspect_suggests_inputs_as_lines_for_params(here):
    (here.root / "a.csv").write_text(
        "time,power,outdoor: temp\n2024-02-01 00:00,1,2\n2024-02-01 00:01,3,4\n"
    )
    lines = here.cli("inspect", "a.csv").partition("add:\n")[2].splitlines()
    assert yaml.safe_load("\n".join(lines[:2])) == {"sensors": {"outdoor: temp": {"role": "input"}}}


def test_metrics_keeps_full_precision(here):
    pl.DataFrame({"Label": [0, 1, 0, 1], "score": [1.0, 1 + 1e-12, 1.0, 2.0]}).write_csv(
        here.root / "s.csv"
    )
    found = json.loads(here.cli("metrics", "s.csv", "--json", "--vus-window", "2"))
    assert (found["auc_pr"], found["f1"], found["f1_reason"]) == (1, None, "no alarms were given")
    assert "random" in here.cli("metrics", "s.csv")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run", "not a workspace"),
        ("inspect absent.csv", "absent.csv: no such file"),
        ("metrics absent.csv", "absent.csv: No such file"),
        ("init w --train absent.csv", "absent.csv: no such file"),
        ("init w --detectors magic", "'magic' is not a detector"),
        ("init w --preset huge", "train.preset"),
        ("init w --dataset smd", "--source"),
        ("score a.csv --out b.csv --model absent", "there is no model here"),
        ("score a.csv --out a.csv", "would overwrite"),
    ],
)
def test_a_users_error_is_one_line_and_leaves_nothing_behind(here, command, message):
    output = here.cli(*command.split(), ok=False)
    assert message in output and output.count("\n") == 1 and not list(here.root.iterdir())


def test_init_never_overwrites_an_asset(finished):
    assert "is a workspace already" in finished.cli("init", ".", ok=False)


@pytest.mark.slow
def test_batadals_raw_files_need_no_settings(here, shared):
    train, test = (shared / f"data/batadal/BATADAL_dataset0{number}.csv" for number in (3, 4))
    here.cli("init", "w", "--train", train, "--test", test, "--detectors", "fusion")
    workspace = Workspace(here.root / "w")
    workspace.build()
    metrics, selection = (
        workspace.json(f"artifacts/plant/fusion/{name}.json") for name in ("metrics", "selection")
    )
    # -999 is unknown, not normal
    assert metrics["recall"] > 0.5 and metrics["false_alarm_rate"] is None
    assert selection["labels"] == "injected"
    served = mlflow.pyfunc.load_model(workspace.registry.version("plant", 1).source).predict(
        pd.read_csv(test)
    )
    written = pd.read_csv(workspace.root / "artifacts/plant/fusion/scores.csv")
    pd.testing.assert_frame_equal(served, written, check_dtype=False)  # though its header is padded
