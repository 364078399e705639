"""The life of an asset through the command line: an incident, a verdict, a run, and a clone."""

import json

import polars as pl
import pytest

import sensorgraph
from sensorgraph.simulation.life import Scenario, simulate_life
from sensorgraph.simulation.plant import DAY
from tests.workspaces import Workspace

pytestmark = pytest.mark.slow

SENSORS = ["timestamp", "LIT101", "P101", "FIT102", "IT101", "P202", "FIT201", "IT201", "DPIT201"]
SCENARIO = Scenario(
    days=16,
    fault_every=None,
    replaced_on=10.6,
    wear_from=None,
    silent_on=None,
    frozen_on=None,
    dead_on=None,
)


def listed(workspace, *options):
    return json.loads(workspace.cli("incidents", "--json", *options))


def flagged(workspace, rows):
    scores = workspace.registry.champion("plant")[1].score(rows)
    return (scores["alarm"] | (scores["status"] == "shifted")).mean()


def test_a_change_is_told_once_learned_when_accepted_and_unlearned_when_that_is_taken_back(
    tmp_path,
):
    rows = simulate_life(SCENARIO, 3).readings.to_frame()[SENSORS]
    rows = rows.with_columns(
        pl.col("IT101") + 3 * pl.int_range(pl.len()).is_between(9 * DAY, 9 * DAY + 60)
    )
    history, new, later = rows[: 8 * DAY], rows[8 * DAY : 13 * DAY], rows[13 * DAY :]
    history.write_csv(tmp_path / "history.csv")
    Workspace(tmp_path).cli("init", "w", "--train", "history.csv", "--detectors", "fusion")
    workspace = Workspace(tmp_path / "w")
    workspace.run()
    assert "It has not met February to December" in workspace.output
    assert "too short to promise" in workspace.output and "No incident" in workspace.cli(
        "incidents"
    )
    assert (
        workspace.registry.champion("plant")[1]
        .score(later)
        .equals(sensorgraph.fit(tmp_path / "history.csv").score(later))
    )

    new.write_csv(workspace.root / "data/raw/plant/train/new.csv")
    workspace.run()
    fault, change = listed(workspace)
    assert (fault["kind"], change["kind"], change["end"], change["asset"]) == (
        "sudden",
        "lasting",
        None,
        "plant",
    )
    assert f"{change['id']}, lasting" in workspace.output and "IT201 averages" in workspace.output
    assert flagged(workspace, later) > 0.99
    page = (workspace.root / "reports/plant/report.html").read_text()
    assert page.index("<h2>Incidents") < page.index("Self-test") and change["id"] in page

    workspace.cli("mark", fault["id"], "fault")
    workspace.cli("mark", change["id"], "normal", "--note", "new motor")
    workspace.cli("maintenance", "2025-01-03 08:00", "2025-01-03 12:00")
    workspace.call("dvc", "repro")  # it needs no run to obey
    built = workspace.outputs()
    assert workspace.run() == ["promote plant"]
    assert (
        f"({change['id']}), the maintenance from 3 Jan 2025 08:00, and the champion has not"
        in workspace.output
    )
    assert flagged(workspace, later) < 0.03 and flagged(workspace, history[-DAY:]) > 0.9
    assert (
        listed(workspace) == []
        and workspace.run(alone=True) == []
        and "up to date" in workspace.call("dvc", "status")
    )

    workspace.call("dvc", "remote", "add", "--default", "store", tmp_path / "remote")
    workspace.call("dvc", "push", "data/raw/plant.dvc")
    workspace.commit()
    workspace.call("git", "clone", ".", tmp_path / "clone")
    clone = Workspace(tmp_path / "clone")
    restored = [(one["id"], one["verdict"], one["note"]) for one in listed(clone, "--all")]
    assert restored == [(fault["id"], "fault", None), (change["id"], "normal", "new motor")]
    clone.call("dvc", "pull", "data/raw/plant.dvc")
    assert "Running stage 'train@plant-fusion'" in clone.call("dvc", "repro")
    assert clone.outputs() == built

    workspace.cli("mark", change["id"], "fault")
    workspace.run()
    again = listed(workspace, "--all")[1]
    assert [given["verdict"] for given in again["verdicts"]] == ["normal", "fault"] and again[
        "end"
    ] is None
    assert flagged(workspace, later) > 0.99


def test_a_run_and_a_backtest_tell_of_the_test_datas_faults(workspace):
    metrics = workspace.json("artifacts/plant/pca/metrics.json")
    replay = workspace.cli(
        "backtest", "--json", "--first", "3d", "--detector", "fusion", "--every", "3d"
    )
    assert len(listed(workspace)) == metrics["incidents"] > 0 and 0 < metrics["faults_found"] <= 1
    replay = json.loads(replay)
    assert len(replay["runs"]) == 3 and replay["metrics"]["faults_found"] > 0.5
    assert set(replay["metrics"]) >= {"incident_delay_seconds", "false_incidents_per_month"}
    assert (
        "Faults found: " in workspace.cli("backtest")
        and len(listed(workspace)) == metrics["incidents"]
    )
    assert "not a duration" in workspace.cli("backtest", "--every", "weekly", ok=False)
    assert "there is no incident 'x'" in workspace.cli("mark", "x", "fault", ok=False)


def test_a_sensor_that_began_in_the_held_out_rows_is_in_the_model_that_ships(workspace, small):
    (workspace.root / "data/raw/plant/test/test.csv").unlink()
    (workspace.root / "data/ingested/plant/test.parquet").unlink()
    (workspace.root / "expectations/plant.json").unlink()
    late = pl.when(pl.int_range(pl.len()) > 3700).then(pl.col("FIT102") * 2).alias("new")
    small[0].with_columns(late).write_csv(workspace.root / "data/raw/plant/train/history.csv")
    workspace.build()
    shipped, trial = (
        sensorgraph.load(workspace.root / "artifacts/plant/pca" / name)
        for name in ("model", "trial")
    )
    assert set(shipped.sensors) - set(trial.sensors) == {"new"}
