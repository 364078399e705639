"""What people and other workspaces do to a real MLflow, and what MLflow does with our models."""

import json
import socket
import sys
import time
from pathlib import Path

import httpx
import mlflow
import polars as pl
import pytest

import sensorgraph
from sensorgraph.core.storage import write_json
from sensorgraph.registry import promotion
from sensorgraph.registry.store import Registry
from tests.registry.test_promotion import challenge
from tests.servers import QUIET, answers
from tests.workspaces import free_port, wait_for


def collect_garbage(workspace):
    workspace.env["MLFLOW_TRACKING_URI"] = workspace.registry.uri
    workspace.call("mlflow", "gc", "--backend-store-uri", workspace.registry.uri)
    workspace.env.clear()


def test_two_workspaces_share_a_server_on_postgresql(workspace, postgres, tmp_path, monkeypatch):
    url = f"http://127.0.0.1:{(port := free_port())}"
    options = [
        "--backend-store-uri",
        postgres,
        "--artifacts-destination",
        tmp_path / "store",
        "--workers",
        1,
    ]
    second = workspace.copy(tmp_path / "second")
    write_json(second.root / "workspace.json", {"id": "line-2"})
    workspace.env = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    with workspace.started(
        "mlflow", "server", "--host", "127.0.0.1", "--port", port, *options, **QUIET
    ):
        wait_for(lambda: answers(f"{url}/health"))
        monkeypatch.setenv("MLFLOW_TRACKING_URI", url)
        workspace.set(detectors=["pca", "fusion"])
        workspace.run()
        assert len(Registry(None).versions("plant")) == 2 and list(
            (tmp_path / "store").rglob("report.html")
        )

        assert challenge(second, "mahalanobis")[1].outcome == "promoted"
        seen = {
            "fusion": [
                Registry(None).load_uri("models:/plant@champion"),
                workspace.registry.champion("plant")[1],
            ],
            "mahalanobis": [
                Registry(None).load_uri("models:/plant.line-2@champion"),
                second.registry.load_uri("models:/plant@champion"),
                second.registry.champion("plant")[1],
            ],
        }
        assert all(
            model.detector.settings.name == name
            for name, models in seen.items()
            for model in models
        )

        # A model that the first release registered names no owner, and is known by its commit.
        mlflow.MlflowClient(url, url).delete_registered_model_tag("plant", "sensorgraph.workspace")
        assert workspace.registry.name_of("plant") == "plant"
        (stranger := tmp_path / "stranger").mkdir()
        assert Registry(stranger).name_of("plant").startswith("plant.")

        workspace.set(detectors=["fusion"], retention={"versions": 0})
        workspace.cli("prune")
        assert [version.detector for version in workspace.registry.versions("plant")] == ["fusion"]
        assert (
            len(second.registry.versions("plant")) == 1
            and len(list((tmp_path / "store").rglob("MLmodel"))) == 2
        )

        second.cli("asset", "rename", "plant", "line")
        # by now the other workspace owns that name
        workspace.cli("asset", "rename", "plant", "line")
        champions = [
            one.registry.champion("line")[1].detector.settings.name for one in (workspace, second)
        ]
        assert champions == ["fusion", "mahalanobis"] and workspace.registry.name_of(
            "line"
        ).startswith("line.")
        assert workspace.registry.versions("plant") == second.registry.versions("plant") == []


@pytest.mark.parametrize("collected", [False, True])
def test_a_deleted_experiment_stops_no_retraining(workspace, collected):
    with workspace.registry.client() as client:
        client.delete_experiment(client.get_experiment_by_name("plant").experiment_id)
    if collected:
        collect_garbage(workspace)
    number, verdict = challenge(workspace, "fusion")
    assert verdict.outcome == "promoted" and workspace.registry.champion("plant")[0] == number == 2


def test_a_champion_whose_run_is_gone_keeps_scoring_and_is_registered_again(workspace):
    registry = workspace.registry
    with registry.client() as client:
        client.delete_run(registry.version("plant", 1).run_id)
    collect_garbage(workspace)
    assert registry.champion("plant")[0] == 1
    assert "run was deleted" in workspace.cli("status", ok=False)
    assert workspace.run() == ["promote plant"]
    assert registry.aliases("plant") == {"champion": 2}
    assert mlflow.pyfunc.load_model(registry.version("plant", 2).source).metadata.signature


def test_an_alias_on_a_foreign_version_leaves_the_last_champion_at_work(
    workspace, tmp_path, caplog
):
    registry = workspace.registry
    with registry.client() as client:
        client.set_registered_model_alias(
            "plant", "champion", client.create_model_version("plant", str(tmp_path)).version
        )
    assert [registry.champion("plant")[0] for _ in range(2)] == [1, 1]
    assert "version 2 was not registered by sensorgraph" in caplog.text
    promotion.promote(registry, "plant", 1, "it was ours")
    assert registry.aliases("plant") == {"champion": 1}


def test_a_registry_that_never_answers_costs_seconds(workspace, monkeypatch, caplog):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setenv(
            "MLFLOW_TRACKING_URI", f"http://user:secret@127.0.0.1:{silent.getsockname()[1]}"
        )
        start = time.monotonic()
        assert workspace.registry.champion("plant")[0] == 1 and time.monotonic() - start < 10
    assert "does not answer in 5 s" in caplog.text and "secret" not in caplog.text


def test_mlflow_models_serve_answers_in_strict_json(workspace, small):
    url = f"http://127.0.0.1:{(port := free_port())}"
    workspace.env = {"MLFLOW_TRACKING_URI": workspace.registry.uri}
    command = [
        "mlflow",
        "models",
        "serve",
        "-m",
        "models:/plant@champion",
        "--env-manager",
        "local",
        "--port",
        port,
    ]
    rows = small[1][:20].with_columns(pl.col("timestamp").dt.to_string()).to_dicts()
    with workspace.started(*command, **QUIET):
        wait_for(lambda: answers(f"{url}/ping"))
        empty = dict.fromkeys(rows[0]) | {"timestamp": "2025-02-01 00:00:00"}
        answer = httpx.post(f"{url}/invocations", json={"dataframe_records": [*rows, empty]})
    scores = [
        row["score"] for row in json.loads(answer.text, parse_constant=pytest.fail)["predictions"]
    ]
    written = pl.read_csv(workspace.root / "artifacts/plant/pca/scores.csv")[:20]
    assert scores[:20] == pytest.approx(written["score"].to_list()) and scores[-1] is None


def test_a_models_requirements_install_and_bring_the_code_that_scores(workspace, tmp_path):
    folder = mlflow.artifacts.download_artifacts(
        workspace.registry.version("plant", 1).source,
        dst_path=tmp_path / "model",
        tracking_uri=workspace.registry.uri,
    )
    model = type(workspace)(folder)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "-r", "requirements.txt"]
    assert "--no-index" not in (Path(folder) / "requirements.txt").read_text()
    assert sensorgraph.load(folder).sensors == sensorgraph.load(Path(folder).parent).sensors
    model.call(*pip, "--dry-run", "--no-index")  # all that it needs is installed here
    model.call(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--target",
        "../site",
        *Path(folder).glob("wheels/*"),
    )
    model.env = {"PYTHONPATH": str(Path(folder).parent / "site")}
    program = (
        "import sys; absent = 'torch prefect dvc great_expectations plotly scipy sklearn networkx "
        "pyarrow'.split();from importlib.machinery import PathFinder; find = "
        "PathFinder.find_spec;PathFinder.find_spec = lambda name, *where: "
        "None if name in absent else find(name, *where);import mlflow, pandas, sensorgraph; "
        "rows = pandas.read_csv(sys.argv[1], nrows=50);print(sensorgraph.__file__, "
        "mlflow.pyfunc.load_model('.').predict(rows)['score'].count())"
    )
    output = model.call(
        sys.executable, "-c", program, workspace.root / "data/raw/plant/test/test.csv"
    )
    assert "site/sensorgraph/__init__.py 50" in output
    assert (Path(folder) / "requirements.txt").read_text().split()[0].startswith("mlflow-skinny==")
