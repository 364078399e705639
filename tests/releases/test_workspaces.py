"""Workspaces that earlier releases made keep working.

`pin.py` says how each came to be. Never regenerate one.
"""

import json
import re
import sys
import tarfile
from pathlib import Path

import polars as pl
import pytest
import yaml
from polars.testing import assert_frame_equal

import sensorgraph
from sensorgraph_flows.scaffolding.upgrade import TEMPLATES, pipeline_templates, with_own_names
from tests.releases.pin import OWN_STAGE, pump
from tests.servers import QUIET, answers, ask, webhook
from tests.workspaces import Workspace, free_port, wait_for

RELEASES = sorted(file.parent for file in Path(__file__).parent.glob("*/workspace.tar.xz"))
MONDAY = "data/incoming/plant/monday.csv"

pytestmark = pytest.mark.slow


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture
def old(release, tmp_path):
    with tarfile.open(release / "workspace.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    # The archive cannot hold this link. It outlives an upgrade of the package in place.
    (tmp_path / "workspace/.sensorgraph/code").symlink_to(Path(sensorgraph.__file__).parent)
    return Workspace(tmp_path / "workspace")


def assert_same_scores(file, version, release):
    expected = pl.read_csv(release / f"version-{version}.csv")
    assert expected["alarm"].any()
    corrected = ["top_sensors"] if release.name == "0.1.0" else []  # as the changelog says
    assert_frame_equal(pl.read_csv(file).drop(corrected), expected.drop(corrected), rel_tol=1e-6)


def assert_scores_like(version, old, release, *options):
    old.cli("score", MONDAY, "--out", "../scores.csv", *options)
    assert_same_scores(old.root.parent / "scores.csv", version, release)


def test_it_lists_its_versions_and_incidents_scores_the_same_and_rolls_back(old, release):
    added = {"branch": None, "dirty": None, "dropped": False}
    versions = [added | one for one in json.loads((release / "versions.json").read_text())]
    assert json.loads(old.cli("models", "--json")) == versions
    if (incidents := release / "incidents.json").exists():  # 0.1.0 had none
        listed = old.cli("incidents", "--all", "--json")
        if release.name == "0.2.0":  # its sentences did not have the difference
            listed = re.sub(r" \([-+][\d.]+\)", "", listed)
        added = {
            "silenced_by": None,
            "priority": "warning",
            "occurrences": 1,
            "forecast": None,
            "total_deviation": None,
        }
        pinned = json.loads(incidents.read_text())
        for incident in pinned:
            incident["priorities"] = [{"time": incident["raised"], "priority": "warning"}]
            for verdict in incident["verdicts"]:
                if verdict.get("scope"):
                    verdict["scope"]["priority"] = "warning"
        assert json.loads(listed) == [added | incident for incident in pinned]
    assert_scores_like(2, old, release)
    assert "version 1 (mahalanobis) again" in old.cli("rollback")
    assert_scores_like(1, old, release)
    assert_scores_like(2, old, release, "--model", "models:/plant/2")


def test_mlflow_loads_its_champion(old, release):
    old.env["MLFLOW_TRACKING_URI"] = old.registry.uri
    program = (
        "import sys, mlflow, pandas; model = mlflow.pyfunc.load_model('models:/plant@champion');"
        "model.predict(pandas.read_csv(sys.argv[1])).to_csv('../scores.csv', index=False)"
    )
    old.call(sys.executable, "-c", program, MONDAY)
    assert_same_scores(old.root.parent / "scores.csv", 2, release)


def test_it_retrains_and_keeps_what_its_user_wrote(old, release):
    pump(2100, 900)[0].write_csv(old.root / "data/raw/plant/train/later.csv")
    assert {"train plant fusion", "promote plant"} <= set(old.run())
    assert [version.number for version in old.registry.versions("plant")] == [1, 2, 3, 4]
    assert_scores_like(2, old, release, "--model", "models:/plant/2")
    pipeline = (old.root / "dvc.yaml").read_text()
    assert OWN_STAGE in pipeline and "  # Ask the night shift first.\n  prepare:" in pipeline
    ran = [
        line for line in old.call("dvc", "repro").splitlines() if line.startswith("Running stage")
    ]
    assert ran == ["Running stage 'count_alarms':"]


def test_it_raises_an_incident_for_a_planted_fault_and_sends_what_was_waiting(old):
    (message,) = (old.root / ".sensorgraph/state/plant/outbox").iterdir()
    waiting = json.loads(message.read_text())
    del waiting["format"]
    known = {incident["id"] for incident in json.loads(old.cli("incidents", "--all", "--json"))}
    rows = pump(2300, 1200, [(1000, 1060)])[0]
    rows.write_csv(old.root / "data/incoming/plant/tuesday.csv")
    with webhook(received := []) as url:
        old.env["SENSORGRAPH_WEBHOOK"] = url
        old.cli("monitor", "--once")
    assert received.count(waiting) == 1
    incidents = json.loads(old.cli("incidents", "--all", "--json"))
    assert known <= {incident["id"] for incident in incidents}
    start = rows["timestamp"][1000].isoformat()
    # The workspace's last rows had the same fault, less than a day before.
    (found,) = [incident for incident in incidents if incident["seen"] >= start]
    assert (found["sensors"][0]["sensor"], found["occurrences"]) == ("flow", 2)


def test_the_pipeline_that_it_began_with_is_still_a_template(old):
    assert old.call("git", "show", "HEAD~1:dvc.yaml") in [
        file.read_text() for file in pipeline_templates()
    ]


def test_upgrade_follows_the_package_to_a_new_place(old, release):
    (old.root / ".sensorgraph/code").unlink()
    old.cli("upgrade")
    assert "up to date" in old.cli("upgrade", "--dry-run")
    assert (old.root / ".sensorgraph/code").resolve() == Path(sensorgraph.__file__).parent
    output = old.call("dvc", "repro", "configure")
    if release.name != sensorgraph.__version__:  # its own pin may have the very same code
        assert "Running stage 'configure'" in output
    assert "up to date" in old.call("dvc", "status", "configure")


@pytest.mark.parametrize("release", RELEASES[:1], ids=lambda folder: folder.name)  # all templates
def test_dvc_alone_asks_for_the_upgrade_and_then_runs_its_pipeline(old):
    pump(2100, 900)[0].write_csv(old.root / "data/raw/plant/train/later.csv")
    assert "Run `sensorgraph upgrade`" in old.call("dvc", "repro", ok=False)
    old.cli("upgrade")
    old.call("dvc", "repro")
    assert old.json("artifacts/plant/fusion/model/model.json")["period"][1] > "2025-03-02T12"
    assert len(old.registry.versions("plant")) == 4


def test_its_deployments_are_todays_once_it_is_upgraded(old):
    old.cli("upgrade")
    expected = with_own_names((TEMPLATES / "prefect.yaml").read_text(), old.root)
    deployments = yaml.safe_load((old.root / "prefect.yaml").read_text())["deployments"]
    assert deployments == yaml.safe_load(expected)["deployments"]


@pytest.mark.parametrize("release", RELEASES[:1], ids=lambda folder: folder.name)  # the oldest
def test_it_deploys_and_sends_the_message_that_was_waiting(old):
    (message,) = (old.root / ".sensorgraph/state/plant/outbox").iterdir()
    waiting, received = json.loads(message.read_text()), []
    pump(2300, 50)[0].write_csv(old.root / "data/incoming/plant/tuesday.csv")
    api = f"http://127.0.0.1:{(port := free_port())}/api"
    with (
        webhook(received) as url,
        old.started("sensorgraph", "schedule", "--cron", "0 2 1 1 *", "--port", port, **QUIET),
    ):
        wait_for(lambda: answers(f"{api}/health"))
        old.env = {
            "PREFECT_API_URL": api,
            "PREFECT_HOME": str(old.root.parent / "prefect"),
            "SENSORGRAPH_WEBHOOK": url,
            "SENSORGRAPH_WORKSPACE": str(old.root),
        }
        ask(api, "work_pools/", name="sensorgraph", type="process")
        old.call("prefect", "--no-prompt", "deploy", "--all")
        deployed = ask(api, "deployments/filter")
        (scoring,) = [
            one
            for one in deployed
            if one["work_pool_name"] and "score_incoming" in one["entrypoint"]
        ]
        ask(api, f"deployments/{scoring['id']}/create_flow_run")
        old.call("prefect", "worker", "start", "--pool", "sensorgraph", "--run-once")

    assert len(deployed) >= 4  # two that the release served, and two from its prefect.yaml
    from prefect.flows import load_flow_from_entrypoint

    flows = {load_flow_from_entrypoint(deployment["entrypoint"]).name for deployment in deployed}
    assert flows == {"sensorgraph-retrain", "sensorgraph-score"}
    assert (
        received == [{name: value for name, value in waiting.items() if name != "format"}]
        and not message.exists()
    )
    scored = pl.read_csv(old.root / "data/scored/plant/tuesday.csv.scores.csv")
    # no warm-up: it carries on from the rows that the release kept
    assert set(scored["status"]) == {"ok"}
