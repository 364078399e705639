"""Schedules, on a real Prefect server."""

import os
import signal
from datetime import UTC, datetime, timedelta

import polars as pl
import psutil

from sensorgraph.history.row_store import history_lock
from sensorgraph.incidents.ledger import Ledger
from sensorgraph.workspace.health import RETRAINING, LastRun
from sensorgraph.workspace.paths import WHOLE_WORKSPACE, AssetPaths
from sensorgraph_flows.status import run_problems
from tests.servers import QUIET, answers, ask, webhook
from tests.workspaces import Workspace, free_port, is_alive, wait_for


def test_scheduled_runs_fire_score_new_files_and_call_the_webhook(workspace, small):
    incoming, received, port = workspace.root / "data/incoming/plant", [], free_port()
    incoming.mkdir(parents=True)
    told = [
        one.start
        for one in Ledger.of(workspace.root).incidents("plant")
        if one.raised < str(small[1]["timestamp"][6000]).replace(" ", "T")
    ]
    (workspace.root / ".sensorgraph/ledger.db").unlink()
    for number, part in enumerate(small[1][:6000].iter_slices(3000)):
        part.write_csv(incoming / f"{number}.csv")
    api = f"http://127.0.0.1:{port}/api"
    whole_workspace = AssetPaths(workspace.root, WHOLE_WORKSPACE)
    # If the scoring flow comes first, its rows join the history, and the other flow trains a
    # challenger on them.
    workspace.set(promotion={"mode": "manual"})
    whole = pl.read_csv(workspace.root / "artifacts/plant/pca/scores.csv")[:6000]

    def completed():
        # The runs that are only planned would fill the whole page.
        ended = {"state": {"type": {"any_": ["COMPLETED", "FAILED", "CRASHED"]}}}
        runs = ask(api, "flow_runs/filter", flow_runs=ended)
        assert not [run["state"] for run in runs if run["state_type"] in ("FAILED", "CRASHED")]
        return (
            len(
                {
                    run["flow_id"]
                    for run in runs
                    if run["state_type"] == "COMPLETED" and run["auto_scheduled"]
                }
            )
            == 2
        )

    with webhook(received, lambda _: 503 if len(received) == 1 else 204) as url:
        workspace.env = {
            "SENSORGRAPH_WEBHOOK": url,
            "PREFECT_RUNNER_POLL_FREQUENCY": "2",
            "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "2",
        }
        often = "* * * * * */15"
        options = ["--cron", often, "--score-cron", often, "--asset", "plant", "--port", port]
        with workspace.started("sensorgraph", "schedule", *options, **QUIET):
            wait_for(lambda: answers(f"{api}/health"))
            wait_for(completed, 180, every=1)
            assert ["plant"] in [
                one["parameters"].get("assets") for one in ask(api, "deployments/filter")
            ]
            summary = ask(api, "artifacts/sensorgraph-summary/latest", "GET")["data"]
            workspace.call("git", "switch", "--create", "experiment")
            wait_for(
                lambda: "held back" in (LastRun.load(whole_workspace, RETRAINING).failure or ""), 60
            )
    assert "on the branch 'experiment'" in workspace.cli("status", ok=False)
    assert "Champion: version 1 (pca)" in summary
    scored = pl.concat(
        pl.read_csv(workspace.root / f"data/scored/plant/{number}.csv.scores.csv")
        for number in (0, 1)
    )
    assert (
        scored["alarm"].equals(whole["alarm"])
        and (scored["threshold"] - whole["threshold"]).abs().max() < 1e-9
    )
    # the first was refused once
    assert [message["file"] for message in received[:3]] == ["0.csv", "0.csv", "1.csv"]
    assert (
        [one.start for one in Ledger.of(workspace.root).incidents("plant")][: len(told)]
        == told
        != []
    )
    assert received[0]["events"][0]["sensors"]


def test_a_scheduler_that_is_stopped_in_mid_run_in_three_ways_starts_its_next_run_each_time(
    workspace,
):
    api = f"http://127.0.0.1:{(port := free_port())}/api"
    whole = AssetPaths(workspace.root, WHOLE_WORKSPACE)
    workspace.env = {"PREFECT_RUNNER_POLL_FREQUENCY": "1"}
    command = ["sensorgraph", "schedule", "--cron", "0 2 1 1 *", "--port", port]

    def active():
        return [
            one
            for one in ask(api, "deployments/filter")
            if one["status"] == "READY" and not one["paused"]
        ]

    def start_run():
        run = ask(api, f"deployments/{wait_for(active)[0]['id']}/create_flow_run")["id"]
        wait_for(lambda: LastRun.load(whole, RETRAINING).flow_run == run, every=0.02)
        return run

    def state_of(run):
        return ask(api, f"flow_runs/{run}", "GET")["state"]

    stopped = []
    for stop in (signal.SIGKILL, signal.SIGINT, signal.SIGTERM, None):
        with workspace.started(*command, start_new_session=True, **QUIET) as scheduler:
            wait_for(lambda: answers(f"{api}/health"))
            if stop is None:
                run = start_run()
                wait_for(lambda run=run: state_of(run)["type"] != "RUNNING")
                assert state_of(run)["name"] == "Completed"
                assert "RUNNING" not in [state_of(earlier)["type"] for earlier in stopped]
                break
            # the run records its start, and then waits here until it is stopped
            with history_lock(workspace.root):
                stopped.append(start_run())
                family = psutil.Process(scheduler.pid).children(recursive=True)
                if stop == signal.SIGINT:  # as a terminal sends it
                    os.killpg(scheduler.pid, stop)
                else:
                    # a service manager asks them all to stop, and a lack of memory kills just one
                    for process in [scheduler, *family * (stop == signal.SIGTERM)]:
                        process.send_signal(stop)
                scheduler.wait(15)
                wait_for(lambda family=family: not any(map(is_alive, family)), 10)
            # A process counts as ended a moment before its last thread frees the lock.
            assert "was interrupted" in wait_for(lambda: run_problems(whole), 5)[0]
    assert run_problems(whole) == [] and "up to date" in workspace.call("dvc", "status")


def test_workspaces_share_a_server_from_a_profile_and_stuck_deployments_recover(
    workspace, tmp_path
):
    api = f"http://127.0.0.1:{(port := free_port())}/api"
    (tmp_path / "history.csv").write_bytes(
        (workspace.root / "data/raw/plant/train/history.csv").read_bytes()
    )
    Workspace(tmp_path).cli("init", "other", "--train", "history.csv")
    other = Workspace(tmp_path / "other")
    with other.started("sensorgraph", "schedule", "--cron", "0 2 1 1 *", "--port", port, **QUIET):
        wait_for(lambda: answers(f"{api}/health"))
        for each in (workspace, other):
            each.env = {
                "PREFECT_HOME": str(tmp_path / "home"),
                "SENSORGRAPH_WORKSPACE": str(each.root),
            }
        other.call("prefect", "config", "set", f"PREFECT_API_URL={api}")
        ask(api, "work_pools/", name="sensorgraph", type="process")
        for each in (workspace, other):
            each.call("prefect", "--no-prompt", "deploy", "--all")
        pooled = [one for one in ask(api, "deployments/filter") if one["work_pool_name"]]
        assert len(pooled) == 4

        # As the first release left one after a kill: its only slot is taken, and its runs are
        # piling up.
        stuck = next(
            one for one in pooled if "incoming" in one["name"] and str(workspace.root) in str(one)
        )
        route = f"deployments/{stuck['id']}"
        ask(api, route, "PATCH", concurrency_limit=1)
        limit = ask(api, route, "GET")["global_concurrency_limit"]["id"]
        ask(api, f"v2/concurrency_limits/{limit}", "PATCH", active_slots=1)
        workspace.run(alone=True)
        assert ask(api, route, "GET")["global_concurrency_limit"]["limit"] > 1

        now = datetime.now(UTC)
        ask(
            api,
            f"{route}/schedule",
            start_time=str(now - timedelta(hours=3)),
            end_time=str(now),
            min_runs=30,
        )
        missed = {
            "deployment_id": {"any_": [stuck["id"]]},
            "expected_start_time": {"before_": str(now)},
        }
        assert len(ask(api, "flow_runs/filter", flow_runs=missed)) >= 30
        workspace.call(
            "prefect", "worker", "start", "--pool", "sensorgraph", "--run-once", "--limit", "1"
        )
        assert [run["state_name"] for run in ask(api, "flow_runs/filter", flow_runs=missed)] == [
            "Completed"
        ]
