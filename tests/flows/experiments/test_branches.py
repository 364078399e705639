"""A team experiments, and production changes only when it says so."""

import json
import shutil
import sys

import pytest
import yaml

from sensorgraph.incidents.ledger import Ledger
from tests import own_detectors
from tests.servers import ask
from tests.workspaces import shared_prefect, wait_for

OWN = "team.detectors:Neighbours"


def runs_of(workspace, condition=""):
    with workspace.registry.client() as client:
        return workspace.registry.runs(client, "plant", condition)


def production(workspace):
    """All that people and the monitor get from the workspace."""
    files = [
        *workspace.root.glob(".sensorgraph/state/*/last run.json"),
        *workspace.root.glob("reports/**/report.html"),
    ]
    return [
        workspace.registry.listing("plant"),
        workspace.registry.last_known("plant"),
        Ledger.of(workspace.root).incidents("plant"),
        {file: file.read_bytes() for file in files},
    ]


def test_from_a_branch_with_an_own_detector_through_tuning_and_a_pull_request_to_a_promotion(
    workspace,
):
    workspace.commit()
    live = production(workspace)
    workspace.call("git", "switch", "--create", "own-detector")
    (workspace.root / "team").mkdir()
    shutil.copy(own_detectors.__file__, workspace.root / "team/detectors.py")
    space = {OWN: {"ridge": {"low": 1e-5, "high": 1e-3, "log": True}}}
    workspace.set(detectors=["pca", OWN], models={OWN: {"ridge": 10.0}}, tuning=space)

    workspace.env = shared_prefect()
    workspace.cli("tune", OWN, "--trials", 1, "--seeds", 1)
    said = workspace.cli("tune", OWN, "--trials", 2, "--seeds", 2)
    assert "trial 1:" in said and "trial 0:" not in said and "standard deviation" in said
    lines = yaml.safe_load(
        said.partition("For params.yaml:")[2].partition("\n  trial")[0].partition("\n  pres")[0]
    )
    assert lines["models"][OWN]["ridge"] <= 1e-3
    search = runs_of(workspace, f"run_name = 'tuning of {OWN}'")[0]
    trials = {
        run.info.run_name: run
        for run in runs_of(workspace, f"tags.mlflow.parentRunId = '{search.info.run_id}'")
    }
    assert {"trial 1", "tuned, seed 2"} <= trials.keys() and "choosing.auc_pr" in trials[
        "trial 1"
    ].data.metrics
    assert search.data.metrics["tuned.mean"] > search.data.metrics["present.mean"]

    workspace.set(**lines)
    assert workspace.run()[-1] == "preview plant"
    report = (workspace.root / "reports/decision.md").read_text()
    assert (
        f"{OWN} would be promoted" in report
        and "not committed" in report
        and "'own-detector'" in report
    )
    (tracked,) = runs_of(workspace, f"tags.detector = '{OWN}' AND tags.result IS NOT NULL")
    assert [tracked.data.tags[f"mlflow.source.git.{name}"] for name in ("branch", "dirty")] == [
        "own-detector",
        "true",
    ]
    table = json.loads(workspace.cli("results", "--json"))["detectors"]
    assert (
        table[OWN]["mean"]["auc_pr"]
        == tracked.data.metrics["auc_pr"]
        > table["pca"]["mean"]["auc_pr"]
    )
    assert "up to date" in workspace.call("dvc", "status")
    with (workspace.root / "team/detectors.py").open("a") as file:
        file.write("# reviewed\n")
    redone = workspace.call("dvc", "repro")
    assert f"sensorgraph stage train plant {OWN}" in redone and "train plant pca" not in redone

    workspace.commit()
    workspace.call("git", "switch", "main")
    workspace.call("git", "merge", "own-detector")
    assert production(workspace) == live
    assert workspace.run() == ["promote plant"]
    _, new = workspace.registry.listing("plant")
    assert (new["detector"], new["aliases"], new["branch"], new["dirty"]) == (
        OWN,
        ["champion"],
        "main",
        False,
    )

    workspace.set(detectors=["pca"])  # the champion is still to be scored with
    workspace.cli("score", "data/raw/plant/test/test.csv", "--out", "again.csv")
    written = workspace.root / "artifacts/plant" / OWN / "scores.csv"
    assert (workspace.root / "again.csv").read_bytes() == written.read_bytes()
    source = workspace.registry.version("plant", 2).source
    elsewhere = type(workspace)(workspace.root.parent)
    program = (
        f"import mlflow; print(mlflow.pyfunc.load_model({source!r}).metadata.signature.inputs)"
    )
    elsewhere.env = {"PYTHONPATH": str(workspace.root), "SENSORGRAPH_TRUST": OWN}
    assert "FIT102" in elsewhere.call(sys.executable, "-c", program)


def test_no_promote_changes_nothing_and_mlflow_and_prefect_lead_to_each_other(workspace):
    live, api = production(workspace), shared_prefect()["PREFECT_API_URL"]
    workspace.set(detectors=["fusion"])
    workspace.run("--no-promote")
    assert "fusion would be promoted" in workspace.output and production(workspace) == live

    child, parent = runs_of(workspace)[:2]
    assert (
        child.data.tags["mlflow.parentRunId"] == parent.info.run_id
        and parent.info.status == "FINISHED"
    )
    assert "fusion would be promoted" in parent.data.tags["mlflow.note.content"]
    assert (
        child.info.run_name.startswith("fusion, to 2025-")
        and "| chance |" in child.data.tags["mlflow.note.content"]
    )
    assert {one.dataset.name for one in child.inputs.dataset_inputs} == {
        "plant history",
        "plant test",
    }
    flow_run = ask(api, f"flow_runs/{parent.data.tags['prefect.flow_run_id']}", "GET")
    assert flow_run["name"] == "experiment in a copy, on main" and "branch:main" in flow_run["tags"]
    assert parent.data.tags["prefect.flow_run_url"].endswith(flow_run["id"])
    own = {"flow_runs": {"id": {"any_": [flow_run["id"]]}}}
    assert f"/runs/{parent.info.run_id})" in ask(api, "artifacts/filter", **own)[0]["data"]

    def tasks():
        found = {task["name"]: task for task in ask(api, "task_runs/filter", **own)}
        return found if {"train plant fusion", "score plant fusion"} <= found.keys() else None

    train, score = (wait_for(tasks)[f"{stage} plant fusion"] for stage in ("train", "score"))
    assert [one["id"] for one in score["task_inputs"]["paths"]] == [train["id"]]
    # each set of tags costs a second
    assert sorted(train["tags"]) == ["fusion", "train"] and score["tags"] == []

    assert workspace.run() == ["promote plant"]
    assert workspace.registry.aliased("plant", "champion").run_id == child.info.run_id


@pytest.mark.parametrize("how", [[], ["--queue"]], ids=["in place", "queued"])
def test_a_dvc_experiment_is_tracked_and_registers_nothing(workspace, how):
    workspace.call("git", "config", "user.name", "test")
    workspace.call("git", "config", "user.email", "test@localhost")
    workspace.commit()
    live = production(workspace)
    workspace.call(
        "dvc", "exp", "run", "--name", "wider", "--set-param", "calibration.budget=0.02", *how
    )
    if how:
        workspace.call("dvc", "exp", "run", "--run-all")
    (run,) = runs_of(workspace, "tags.dvc.experiment = 'wider'")
    assert run.data.params["calibration.budget"] == "0.02" and "auc_pr" in run.data.metrics
    assert production(workspace) == live
