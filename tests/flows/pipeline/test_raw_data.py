"""Raw data that comes from S3, from the user's own stage, and in the user's own repository."""

import json
import shutil

import pytest
import s3fs
import yaml

from tests.servers import Minio
from tests.workspaces import Workspace

pytestmark = pytest.mark.slow


def test_a_workspace_starts_from_s3_and_its_runs_push_and_pull(small, tmp_path):
    with Minio() as server:
        bucket, outside = s3fs.S3FileSystem(**server.options), Workspace(tmp_path)
        bucket.mkdir("plant")
        for number, part in enumerate(small[0][:3000].iter_slices(1500)):
            bucket.pipe(f"plant/exports/{number}.csv", part.write_csv().encode())
        outside.env = server.variables
        assert "no such file or folder" in outside.cli(
            "init", "first", "--train", "s3://plant/absent", ok=False
        )
        outside.cli("init", "first", "--train", "s3://plant/exports", "--detectors", "pca")
        first, second = Workspace(tmp_path / "first"), Workspace(tmp_path / "second")
        first.env = second.env = server.variables
        first.set(remote={"pull": True, "push": True})
        first.call("dvc", "remote", "add", "--default", "store", "s3://plant/dvc")
        first.run()
        first.commit()

        outside.call("git", "clone", "first", "second")
        assert pulled(second) == ["0.csv", "1.csv"]

        small[0][3000:].write_csv(first.root / "data/raw/plant/train/2.csv")
        first.set(validation={"min_rows": 10_000})
        first.env = server.variables | {"AWS_SECRET_ACCESS_KEY": "wrong"}
        first.run(ok=False)
        assert "push: " in json.loads(first.cli("status", "--json", ok=False))["problems"][0]
        first.env = server.variables
        first.call("dvc", "push")
        first.commit()
        second.call("git", "fetch")
        second.call("git", "reset", "--hard", "origin/main")
        assert pulled(second) == ["0.csv", "1.csv", "2.csv"]


def pulled(workspace):
    """Run as far as the validation, and list the raw files."""
    workspace.set(validation={"min_rows": 10_000})
    assert workspace.run("--no-promote", ok=False)[0] == "ingest plant"
    return sorted(file.name for file in workspace.root.glob("data/raw/plant/train/*"))


def test_a_stage_of_the_users_may_write_the_raw_data(workspace, small):
    shutil.move(workspace.root / "data/raw/plant", workspace.root / "exports")
    pipeline = yaml.safe_load((workspace.root / "dvc.yaml").read_text())
    pipeline["stages"]["fetch"] = {
        "cmd": "cp -r exports data/raw/plant",
        "deps": ["exports"],
        "outs": ["data/raw/plant"],
    }
    (workspace.root / "dvc.yaml").write_text(yaml.safe_dump(pipeline))
    assert workspace.run() == [] and "up to date" in workspace.call("dvc", "status")
    small[0][:3000].write_csv(workspace.root / "exports/train/history.csv")
    assert workspace.run()[-1] == "promote plant" and len(workspace.registry.versions("plant")) == 2

    (collected := workspace.root / "data/raw/plant/train/collected").mkdir()
    workspace.run(ok=False)
    assert "DVC would delete these collected rows" in workspace.output and collected.exists()


def test_init_in_a_git_repository_joins_it(small, tmp_path):
    outer = Workspace(tmp_path)
    outer.call("git", "init", "--initial-branch", "trunk")
    (tmp_path / ".gitignore").write_text("/scratch/\n")
    small[0][:500].write_csv(tmp_path / "history.csv")
    assert "part of the git repository" in outer.cli(
        "init", "ml/plant", "--train", "history.csv", "--detectors", "pca"
    )
    workspace = Workspace(tmp_path / "ml/plant")
    assert not (workspace.root / ".git").exists() and workspace.params.branch == "trunk"
    outer.commit()
    assert (
        workspace.run()[-1] == "promote plant"
        and workspace.registry.listing("plant")[0]["dirty"] is False
    )
    outer.cli("init", "scratch/plant", "--train", "history.csv")
    assert (tmp_path / "scratch/plant/.git").exists()
