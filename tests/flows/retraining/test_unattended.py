"""New data, failures and kills, with nobody watching."""

import json
import subprocess
import sys

import polars as pl
import psutil
import pytest

from sensorgraph.workspace.locks import run_lock
from tests.servers import webhook
from tests.workspaces import free_port, is_alive, wait_for


def arrive(workspace, frame, name):
    frame.drop("label", strict=False).write_csv(workspace.root / "data/raw/plant/train" / name)


def later(history, days):
    return history.with_columns(pl.col("timestamp") + pl.duration(days=days))


def test_new_data_retrains_only_on_drift_and_without_its_alarms(workspace, small):
    history = small[0]
    workspace.set(retraining={"when": "drift", "drift_limit": 1.0}, prepare={"look_back": "8d"})
    workspace.run()
    arrive(workspace, later(history, 10), "calm.csv")
    assert (
        workspace.run() == ["ingest plant", "validate plant"]
        and "not retrained" in workspace.output
    )

    faulty = later(history, 13).with_columns(
        pl.col("IT101") + 20 * pl.int_range(pl.len()).is_between(1000, 1999)
    )
    arrive(workspace, faulty, "faulty.csv")
    assert (
        "train plant pca" in workspace.run()
        and "Drifted since the previous training: 'IT101'" in workspace.output
    )
    model = workspace.json("artifacts/plant/pca/model/model.json")
    column = model["sensors"].index("IT101")
    assert (
        model["scaler"]["low"][column] + model["scaler"]["span"][column]
        < history["IT101"].max() + 1
    )
    assert model["period"][0] >= "2025-01-16"  # the first history has left the look-back


@pytest.fixture
def told(workspace):
    with webhook(received := []) as url:
        workspace.env["SENSORGRAPH_WEBHOOK"] = url
        yield received


def test_one_failure_stops_nothing_else_is_told_once_and_the_next_run_recovers(
    workspace, small, told, tmp_path
):
    small[0][:100].write_csv(tmp_path / "short.csv")
    workspace.cli("init", ".", "--asset", "short", "--train", tmp_path / "short.csv")
    workspace.set(detectors=["pca", "fusion"])
    corrupt = workspace.root / "data/raw/plant/train/corrupt.csv"
    corrupt.write_bytes(bytes(range(256)))
    assert sorted(workspace.run(ok=False)) == [
        "ingest plant: failed",
        "ingest short",
        "validate short: failed",
    ]
    assert "plant: The last run failed: ingest plant: " in workspace.cli("status", ok=False)
    assert (
        "corrupt.csv: this is a binary file" in workspace.output
        and "too little data" in workspace.output
    )
    assert not workspace.json("data/validated/short.json")["success"]
    workspace.cli("score", "data/raw/plant/test/test.csv", "--asset", "plant", "--out", "s.csv")

    corrupt.unlink()
    steps = workspace.run(ok=False)
    assert (
        "promote plant" in steps
        and "train plant pca" not in steps
        and "train short pca" not in steps
    )
    assert [message["asset"] for message in told] == ["plant", "short"]
    assert "corrupt.csv" in told[0]["failure"]["message"]
    plant, short = json.loads(workspace.cli("status", "--json", ok=False))["assets"]
    assert (plant["problems"], plant["champion"]["detector"]) == ([], "fusion") and plant[
        "last_good_run"
    ]
    assert short["last_good_run"] is None and "It has no champion" in short["problems"][1]


def test_an_unreachable_registry_is_retried_and_costs_no_training(workspace):
    workspace.env["MLFLOW_TRACKING_URI"] = f"http://127.0.0.1:{free_port()}"
    workspace.set(detectors=["fusion"])
    assert workspace.run(ok=False)[-1] == "register plant fusion: failed"
    assert "the registry does not answer" in workspace.output
    assert "last known champion" in workspace.cli(
        "score", "data/raw/plant/test/test.csv", "--out", "s.csv"
    )
    workspace.env.clear()
    assert workspace.run() == ["register plant fusion", "promote plant"]


def test_a_killed_run_leaves_no_process_and_the_next_one_recovers(workspace, told):
    workspace.set(detectors=["pca", "fusion"])
    with (
        workspace.holding_registration(),
        workspace.started("sensorgraph", "run", stderr=subprocess.PIPE, text=True) as run,
    ):
        assert run.stderr.readline().strip() == "train plant fusion"
        family = psutil.Process(run.pid).children(recursive=True)
        run.kill()
        wait_for(lambda: not any(map(is_alive, family)), 10)
    assert workspace.registry.champion("plant")[0] == 1
    assert {step.split()[-1] for step in workspace.run(alone=True)} == {"fusion", "plant"}
    assert "up to date" in workspace.call("dvc", "status")
    assert [message["failure"]["message"] for message in told] == [
        "it was interrupted before it ended."
    ]
    assert "All is working" in workspace.cli("status")
    assert "The newest row is from 2025-01" in workspace.cli("status", "--max-age", "2d", ok=False)


def test_a_frozen_stage_is_not_run(workspace):
    pipeline = workspace.root / "dvc.yaml"
    pipeline.write_text(pipeline.read_text().replace("  train:\n", "  train:\n    frozen: true\n"))
    workspace.set(models={"pca": {"variance": 0.5}})
    assert "train plant pca" not in workspace.run()


def test_runs_never_overlap(workspace):
    with run_lock(workspace.root, "run"):
        assert "another run is in progress" in workspace.cli("run", ok=False)


def test_workers_are_cut_to_the_cores_that_the_process_may_use():
    program = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]); "
    program += (
        "from sensorgraph_flows.workers.local import *; "
        "print(cluster_options(8, 1, False)['n_workers'])"
    )
    assert (
        subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout
        == "1\n"
    )


@pytest.mark.slow
def test_workers_are_forked_from_a_process_without_pools_of_threads():
    program = "import sys, threading, sensorgraph_flows.workers.preload; "
    program += "print(threading.active_count(), {'polars', 'torch'} & set(sys.modules))"
    assert (
        subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout
        == "1 set()\n"
    )


def test_dask_matches_the_serial_run_though_a_worker_is_killed(workspace, tmp_path):
    workspace.set(detectors=["pca", "fusion", "gdn"])
    serial = workspace.copy(tmp_path / "serial")
    serial.build()
    with workspace.started(
        "sensorgraph", "run", "--workers", "2", stderr=subprocess.PIPE, text=True
    ) as run:
        with workspace.holding_registration():
            assert run.stderr.readline().strip().startswith("train plant")
            (template,) = (
                p
                for p in psutil.Process(run.pid).children()
                if "forkserver" in " ".join(p.cmdline())
            )
            workers = template.children()
            # the one that is loading PyTorch
            max(workers, key=lambda worker: worker.memory_info().rss).kill()
        assert run.wait(240) == 0, run.stderr.read()
    assert workspace.outputs() == serial.outputs()
    assert len(workspace.registry.versions("plant")) == 3


@pytest.mark.parametrize(
    ("error", "retried"), [("TransientError", True), ("SensorgraphError", False)]
)
def test_only_transient_failures_are_retried(error, retried):
    from prefect.states import Failed

    from sensorgraph.core import errors
    from sensorgraph_flows.retries import is_transient

    assert is_transient(None, None, Failed(data=getattr(errors, error)("down"))) is retried


def test_status_says_how_old_the_champion_is_and_why(workspace, small):
    assert json.loads(workspace.cli("status", "--json"))["assets"][0]["training_age_seconds"] == 0
    workspace.set(promotion={"mode": "manual"})
    arrive(workspace, later(small[0], 60), "later.csv")
    workspace.run()
    (plant,) = json.loads(workspace.cli("status", "--json", ok=False))["assets"]
    assert plant["training_age_seconds"] == 60 * 86400 and plant["why_old"].startswith(
        "Version 2 is "
    )
    assert "has learned nothing of the last 60 days. Version 2" in plant["problems"][0]
