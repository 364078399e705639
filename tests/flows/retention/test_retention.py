"""Retraining after retraining that nobody commits."""

import json
import re
import sqlite3
from contextlib import closing

import polars as pl
from dvc.repo import Repo

from sensorgraph_flows.retention.cache import HASH, DvcCache


def test_old_versions_go_and_the_champions_predecessor_rebuilds_from_a_remote(
    workspace, small, tmp_path
):
    registry, history = workspace.registry, small[0].drop("label", strict=False)
    workspace.call("dvc", "remote", "add", "--default", "store", tmp_path / "store")
    workspace.set(
        retention={"automatic": False, "champions": 1, "versions": 0},
        retraining={"exclude_alarms": False},
    )
    workspace.commit()
    small[1][:2880].write_csv(workspace.root / "data/raw/plant/test/test.csv")
    for day in (10, 13, 16):  # each replaces the rows of the one before
        rows = history[:1440].with_columns(pl.col("timestamp") + pl.duration(days=day))
        rows.write_csv(workspace.root / "data/raw/plant/train/latest.csv")
        if day == 16:
            planned = json.loads(workspace.cli("prune", "--dry-run", "--json"))
            assert planned["versions"] == {"plant": [1]} and planned["cached_bytes"] > 100_000
            assert len(registry.versions("plant")) == 3
            workspace.set(retention={"automatic": True})
        workspace.run(alone=day == 16)
    assert [version.number for version in registry.versions("plant")] == [3, 4]
    assert len(list(workspace.root.glob("mlartifacts/plant/*"))) == 2
    assert json.loads(workspace.cli("prune", "--json"))["cached_files"] == 0
    listed = json.loads(workspace.cli("models", "--all", "--json"))
    assert [(row["dropped"], row["records"][0]["decision"]) for row in listed] == [
        (dropped, "promoted") for dropped in (True, True, False, False)
    ]
    with registry.client() as client:
        oldest = client.get_run(listed[0]["run_id"])
    assert oldest.info.lifecycle_stage == "active" and "auc_pr" in oldest.data.metrics
    assert oldest.data.params["calibration.budget"] == "0.005"
    with closing(sqlite3.connect(workspace.root / ".sensorgraph/prefect/prefect.db")) as prefect:
        assert prefect.execute("SELECT count(*) FROM events").fetchone() == (0,)
    assert "up to date" in workspace.call("dvc", "status")

    workspace.call("dvc", "gc", "--workspace", "--force")
    workspace.call("dvc", "push")
    predecessor = registry.version("plant", 3)
    assert workspace.rebuild(predecessor, tmp_path / "clone") == predecessor.digest

    assert "version 3 (pca) again" in workspace.cli("rollback")
    assert "is no longer registered" in workspace.cli("rollback", ok=False)


def test_committed_data_is_kept_whatever_git_is_told_about_showing_it(workspace):
    (workspace.root / ".gitattributes").write_text("*.lock -diff\n*.dvc binary\n")
    workspace.commit()
    committed = re.findall(HASH, (workspace.root / "dvc.lock").read_text())
    (workspace.root / "dvc.lock").unlink()
    with Repo(str(workspace.root)) as repo:
        cache = DvcCache(repo, workspace.root)
        cache.note([*committed, "0" * 32])
        assert len(committed) > 5 and cache.spare([]) == ["0" * 32]
