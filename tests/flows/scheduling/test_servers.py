"""Against real Prefect, MLflow and PostgreSQL servers, all on loopback."""

import httpx
import polars as pl
import pytest

from sensorgraph.incidents.ledger import Ledger
from sensorgraph.registry.store import Registry
from tests.servers import QUIET, answers, webhook
from tests.workspaces import free_port, wait_for


def test_the_flow_works_against_mlflow_on_postgresql(workspace, postgres, tmp_path, monkeypatch):
    url = f"http://127.0.0.1:{(port := free_port())}"
    options = ["--backend-store-uri", postgres, "--artifacts-destination", tmp_path / "store", "--workers", 1]
    workspace.env = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    with workspace.started("mlflow", "server", "--host", "127.0.0.1", "--port", port, *options, **QUIET):
        wait_for(lambda: answers(f"{url}/health"))
        workspace.env = {"MLFLOW_TRACKING_URI": url}
        workspace.set(detectors=["pca", "fusion"])
        workspace.run()
        monkeypatch.setenv("MLFLOW_TRACKING_URI", url)
        assert Registry(None).load_uri("models:/plant@champion").detector.settings.name == "fusion"
        assert len(Registry(None).versions("plant")) == 2
    assert list((tmp_path / "store").rglob("report.html"))


def test_scheduled_runs_fire_score_new_files_and_call_the_webhook(workspace, small):
    incoming, received, port = workspace.root / "data/incoming/plant", [], free_port()
    incoming.mkdir(parents=True)
    told = [
        one["start"]
        for one in Ledger.of(workspace.root).incidents("plant")
        if one["raised"] < str(small[1]["timestamp"][6000]).replace(" ", "T")
    ]
    (workspace.root / ".sensorgraph/ledger.db").unlink()
    for number, part in enumerate(small[1][:6000].iter_slices(3000)):
        part.write_csv(incoming / f"{number}.csv")
    api = f"http://127.0.0.1:{port}/api"

    def completed():
        # The runs that are only planned would fill the whole page.
        ended = {"flow_runs": {"state": {"type": {"any_": ["COMPLETED", "FAILED", "CRASHED"]}}}}
        runs = httpx.post(f"{api}/flow_runs/filter", json=ended, timeout=60).json()
        assert not [run["state"] for run in runs if run["state_type"] in ("FAILED", "CRASHED")]
        return len({run["flow_id"] for run in runs if run["state_type"] == "COMPLETED" and run["auto_scheduled"]}) == 2

    with webhook(received, refusals=1) as url:
        workspace.env = {
            "SENSORGRAPH_WEBHOOK": url,
            "PREFECT_RUNNER_POLL_FREQUENCY": "2",
            "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "2",
        }
        often = "* * * * * */20"
        with workspace.started(
            "sensorgraph", "schedule", "--cron", often, "--score-cron", often, "--port", port, **QUIET
        ):
            wait_for(lambda: answers(f"{api}/health"))
            wait_for(completed, 180, every=1)
            summary = httpx.get(f"{api}/artifacts/sensorgraph-summary/latest").json()["data"]
    assert "Champion: version 1 (pca)" in summary
    scored = pl.concat(pl.read_csv(workspace.root / f"data/scored/plant/{number}.csv.scores.csv") for number in (0, 1))
    whole = pl.read_csv(workspace.root / "artifacts/plant/pca/scores.csv")[:6000]
    assert scored["alarm"].equals(whole["alarm"]) and (scored["threshold"] - whole["threshold"]).abs().max() < 1e-9
    assert [message["file"] for message in received] == ["0.csv", "0.csv", "1.csv"]  # the first was refused once
    assert [one["start"] for one in Ledger.of(workspace.root).incidents("plant")][: len(told)] == told != []
    assert received[0]["events"][0]["sensors"]


def test_mlflow_models_serve(workspace, small):
    url = f"http://127.0.0.1:{(port := free_port())}"
    workspace.env = {"MLFLOW_TRACKING_URI": workspace.registry.uri}
    command = ["mlflow", "models", "serve", "-m", "models:/plant@champion", "--env-manager", "local", "--port", port]
    with workspace.started(*command, **QUIET):
        wait_for(lambda: answers(f"{url}/ping"))
        rows = small[1][:20].with_columns(pl.col("timestamp").dt.to_string()).to_dicts()
        answer = httpx.post(f"{url}/invocations", json={"dataframe_records": rows})
    written = pl.read_csv(workspace.root / "artifacts/plant/pca/scores.csv")[:20]
    assert [row["score"] for row in answer.json()["predictions"]] == pytest.approx(written["score"].to_list())
