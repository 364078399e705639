"""The flow and `dvc repro` are one pipeline."""

import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest

from sensorgraph.stages import configure
from sensorgraph_flows.scaffolding.upgrade import TEMPLATES, pipeline_templates, with_own_names
from tests.workspaces import Workspace

REPOSITORY = Path(__file__).parents[3]
CLEAN = "Data and pipelines are up to date"


@pytest.mark.first_run
def test_the_first_run_ends_with_a_champion_and_leaves_dvc_clean(finished):
    stages = [
        "ingest",
        "validate",
        "prepare",
        "relate",
        "train",
        "score",
        "calibrate",
        "evaluate",
        "register",
        "promote",
    ]
    assert [step.split()[0] for step in finished.steps] == stages
    assert "Champion: version 1 (pca)" in finished.output and "\nrandom " in finished.output
    assert CLEAN in finished.call("dvc", "status")
    assert "data/relations/plant" in (finished.root / "dvc.lock").read_text()
    assert finished.json("data/relations/plant/graph.json")["edges"]
    assert "Running stage" not in finished.call("dvc", "repro")
    assert "auc_pr" in finished.call("dvc", "metrics", "show")
    finished.call("dvc", "plots", "show")
    assert "precision_recall.csv" in (finished.root / "dvc_plots/index.html").read_text()
    assert (finished.root / "reports/plant/data-docs/index.html").exists()
    assert not any(
        str(finished.root).encode() in content for content in finished.outputs().values()
    )


def test_a_forced_rebuild_gives_the_same_bytes_and_no_new_version(workspace):
    before = workspace.outputs()
    assert workspace.call("dvc", "repro", "--force").count("Running stage") == 11
    assert workspace.outputs() == before
    assert [version.number for version in workspace.registry.versions("plant")] == [1]
    assert workspace.run(alone=True) == [] and "Nothing to do" in workspace.output


def test_only_what_a_change_affects_runs_again(workspace):
    workspace.set(
        detectors=["pca", "gdn"], calibration={"budget": 0.01}, models={"gdn": {"epochs": 1}}
    )
    assert [step for step in workspace.run() if step.startswith(("train", "calibrate"))] in (
        ["train plant gdn", "calibrate plant pca", "calibrate plant gdn"],
        ["calibrate plant pca", "train plant gdn", "calibrate plant gdn"],
    )
    assert CLEAN in workspace.call("dvc", "status")
    version = workspace.registry.versions("plant")[-1]
    with workspace.registry.client() as client:
        run = client.get_run(version.run_id).data
    assert run.params["calibration.budget"] == "0.01" and {
        "auc_pr",
        "validation_loss",
        "seconds.train",
    } <= set(run.metrics)
    assert (
        run.tags["mlflow.source.git.commit"] == workspace.call("git", "rev-parse", "HEAD").strip()
    )
    assert run.tags["dvc.raw_md5"] in (workspace.root / "data/raw/plant.dvc").read_text()


@pytest.mark.parametrize(
    ("edited", "retrained"),
    [
        ("detectors/networks/gdn.py", {"gdn"}),
        ("detectors/layers/diffusion.py", {"gslad"}),
        ("detectors/networks/trainer.py", {"gdn", "gslad"}),
        ("core/version.py", {"gdn", "gslad", "pca"}),
        ("detectors/settings.py", {"gdn", "gslad", "pca"}),
        ("stages/__init__.py", {"gdn", "gslad", "pca"}),
        ("calibration/thresholds.py", set()),
        ("report/page.py", set()),
    ],
)
def test_a_stage_depends_on_the_code_that_it_imports(tmp_path, monkeypatch, edited, retrained):
    compiled = shutil.ignore_patterns("__pycache__")
    code = shutil.copytree(configure.PACKAGE, tmp_path / "code", ignore=compiled)
    monkeypatch.setattr(configure, "PACKAGE", code)
    (tmp_path / "params.yaml").write_text("detectors: [gdn, gslad, pca]\nassets: {a: }")

    def training():
        configure.configure(tmp_path)
        return {
            (file.parent.name, file.read_text())
            for file in tmp_path.glob(".sensorgraph/**/train.json")
        }

    before = training()
    with (tmp_path / "code" / edited).open("a") as file:
        file.write("# changed\n")
    assert {name for name, _ in training() - before} == retrained


def test_push_and_pull_restore_data_graphs_and_models(workspace, tmp_path):
    workspace.call("dvc", "remote", "add", "--default", "store", tmp_path / "remote")
    workspace.call("dvc", "push")
    workspace.commit()
    workspace.call("git", "clone", ".", tmp_path / "clone")
    clone = Workspace(tmp_path / "clone")
    clone.call("dvc", "pull")
    assert (
        clone.outputs() == workspace.outputs()
        and (clone.root / "data/raw/plant/train/history.csv").exists()
    )
    # nothing retrains, and the clone's empty registry is filled
    assert clone.run() == ["promote plant"]
    assert clone.registry.aliases("plant") == {"champion": 1}


def test_mlflow_elsewhere_returns_the_scores_that_the_pipeline_wrote(workspace, tmp_path):
    program = (
        "import sys, mlflow, pandas; model = mlflow.pyfunc.load_model('models:/plant@champion');"
        "assert 'FIT102' in model.metadata.get_input_schema().input_names();"
        "rows = pandas.read_csv(sys.argv[1]);"
        "model.predict(rows).to_csv('out.csv', index=False)"
    )
    test = workspace.root / "data/raw/plant/test/test.csv"
    written = workspace.root / "artifacts/plant/pca/scores.csv"
    elsewhere = Workspace(tmp_path)
    elsewhere.env["MLFLOW_TRACKING_URI"] = workspace.registry.uri
    elsewhere.call(sys.executable, "-c", program, test)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out.csv"), pd.read_csv(written))
    workspace.cli("score", test, "--out", "again.csv", "--events", "events.json")
    assert (workspace.root / "again.csv").read_bytes() == written.read_bytes()
    assert workspace.json("events.json") == workspace.json("artifacts/plant/pca/events.json")
    assert not list((workspace.root / "mlartifacts").rglob("*.pkl"))


@pytest.mark.slow
def test_a_built_wheel_works_outside_the_checkout(tmp_path):
    here = Workspace(tmp_path)
    here.call(
        sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", ".", REPOSITORY
    )
    here.call(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--target",
        "site",
        *tmp_path.glob("*.whl"),
    )
    here.env["PYTHONPATH"] = str(tmp_path / "site")
    here.cli("init", "new plant", "--detectors", "fusion")
    workspace = Workspace(tmp_path / "new plant")
    workspace.env = here.env
    workspace.set(assets={"plant": {"simulate": {"history_days": 2, "test_days": 1}}})
    workspace.run()
    assert (
        "plant (simulated)" in workspace.output
        and "Champion: version 1 (fusion)" in workspace.output
    )
    assert (workspace.root / ".sensorgraph/code").resolve() == tmp_path / "site/sensorgraph"

    with (tmp_path / "site/sensorgraph/detectors/closed_form/fusion.py").open("a") as file:
        file.write("# changed\n")
    workspace.call("dvc", "repro", "configure")
    assert "train@plant-fusion" in workspace.call("dvc", "status")


def test_the_repository_is_a_workspace_like_any_other():
    assert (REPOSITORY / "dvc.yaml").read_text() == pipeline_templates()[-1].read_text()
    assert (REPOSITORY / "prefect.yaml").read_text() == with_own_names(
        (TEMPLATES / "prefect.yaml").read_text(), REPOSITORY
    )


@pytest.mark.slow
def test_a_run_in_the_checkout_leaves_git_clean(tmp_path):
    for name in (
        ".dvc/config",
        ".dvc/.gitignore",
        ".dvcignore",
        ".gitignore",
        "dvc.yaml",
        "params.yaml",
        "workspace.json",
        "data/README.md",
    ):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        shutil.copy(REPOSITORY / name, tmp_path / name)
    checkout = Workspace(tmp_path)
    checkout.set(
        detectors=["fusion"], assets={"plant": {"simulate": {"history_days": 2, "test_days": 1}}}
    )
    checkout.call("git", "init")
    checkout.commit()
    assert "data/README.md" in checkout.call("git", "ls-files")
    assert "promote plant" in checkout.run()
    assert CLEAN in checkout.call("dvc", "repro") and "auc_pr" in checkout.call(
        "dvc", "metrics", "show"
    )
    assert checkout.call("git", "status", "--porcelain") == ""
