import json

import mlflow
import polars as pl
import pytest

from sensorgraph import SensorgraphError
from sensorgraph.lifecycle.choice import caveats
from sensorgraph.lifecycle.settings import PromotionSettings
from sensorgraph.registry import promotion
from sensorgraph_flows.pipeline.promotion import decide
from sensorgraph_flows.retraining.tasks import promote_and_report


def challenge(workspace, *detectors, **sections):
    workspace.set(detectors=list(detectors), **sections)
    settings = workspace.params.assets["plant"]
    version, verdict = decide(
        workspace.registry,
        workspace.build(),
        settings.promotion,
        settings.calibration.budget,
        settings.evaluation,
    )
    return version.number, verdict


def test_a_better_challenger_is_promoted_a_worse_refused_and_a_rollback_holds(workspace):
    registry = workspace.registry
    number, verdict = challenge(workspace, "fusion")
    assert (number, verdict.outcome, registry.aliases("plant")) == (2, "promoted", {"champion": 2})
    (record,) = registry.version("plant", 2).records
    assert (
        record["challenger"] > record["champion"] + 0.01 and record["champion"] > record["random"]
    )

    number, verdict = challenge(workspace, "pca", models={"pca": {"variance": 0.5}})
    assert (verdict.outcome, registry.aliases("plant")) == ("refused", {"champion": 2})
    assert registry.version("plant", number).tags["reason"] == verdict.reason

    assert "version 1 (pca) again" in workspace.cli("rollback", "--reason", "too noisy")
    listed = json.loads(workspace.cli("models", "--json"))
    assert [(row["aliases"], row["records"][-1]["decision"]) for row in listed] == [
        (["champion"], "restored"),
        ([], "rolled back"),
        ([], "refused"),
    ]
    assert challenge(workspace, "fusion")[1].outcome == "refused"
    with pytest.raises(SensorgraphError, match="no earlier champion"):
        promotion.rollback(registry, "plant", "again")


@pytest.mark.parametrize("how", ["promote", "alias"])
def test_a_persons_choice_stands_and_can_be_rolled_back(workspace, how):
    registry = workspace.registry
    assert challenge(workspace, "fusion")[1].outcome == "promoted"
    if how == "promote":
        workspace.cli("promote", "1")
    else:
        registry.set_alias(registry.version("plant", 1), "champion")
    decision = challenge(workspace, "fusion")[1]
    assert "a person has chosen version 1" in decision.reason and registry.aliases("plant") == {
        "champion": 1
    }
    assert promotion.rollback(registry, "plant", "after all").number == 2


def test_a_rollback_undoes_an_alias_that_was_moved_in_mlflow(workspace):
    registry = workspace.registry
    challenge(workspace, "fusion", promotion={"mode": "manual"})
    registry.set_alias(registry.version("plant", 2), "champion")
    assert promotion.rollback(registry, "plant", "a slip").number == 1


def test_in_manual_mode_a_better_model_waits(workspace):
    assert challenge(workspace, "fusion", promotion={"mode": "manual"})[1].outcome == "waiting"
    assert workspace.registry.aliases("plant") == {"champion": 1, "challenger": 2}
    workspace.cli("promote")
    assert workspace.registry.aliases("plant") == {"champion": 2}
    assert "gained" in workspace.cli("models", "--diff", "1", "2")


def test_a_changed_sensor_set_waits_for_a_person(workspace):
    (workspace.root / "expectations/plant.json").unlink()
    verdict = challenge(workspace, "fusion", read={"ignore": ["LIT101"]})[1]
    assert verdict.outcome == "waiting" and "sensor set has changed ('LIT101')" in verdict.reason


def test_rows_that_the_champion_trained_on_are_not_used(workspace, small):
    (workspace.root / "data/raw/plant/test/test.csv").unlink()
    (workspace.root / "data/ingested/plant/test.parquet").unlink()
    assert "trained on the recent data" in challenge(workspace, "fusion")[1].reason
    small[0][:500].with_columns(pl.col("timestamp") + pl.duration(days=3)).write_csv(
        workspace.root / "data/raw/plant/train/new.csv"
    )
    figures = challenge(workspace, "fusion")[1].figures
    assert (figures["rows"], figures["labels"]) == (500, "injected")


@pytest.mark.parametrize(
    ("auc", "rate", "words"), [(0.9, 0.004, []), (0.9, 0.011, ["budget"]), (0.1, 0, ["random"])]
)
def test_a_first_champion_is_said_to_break_the_budget_or_not_to_beat_random(auc, rate, words):
    metrics = {"auc_pr": auc, "random_auc_pr": 0.1, "settled_false_alarm_rate": rate}
    found = caveats(metrics, 0.005, PromotionSettings())
    assert len(found) == len(words) and all(word in text for word, text in zip(words, found))


def test_a_version_rebuilds_from_what_its_run_holds(workspace, small):
    original = workspace.outputs()["artifacts/plant/pca/model/weights.safetensors"]
    small[0][:3000].write_csv(workspace.root / "data/raw/plant/train/history.csv")
    workspace.call("dvc", "add", "data/raw/plant")
    challenge(workspace, "pca", models={"pca": {"variance": 0.5}})

    run = workspace.registry.version("plant", 1).run_id
    workspace.env["MLFLOW_TRACKING_URI"] = workspace.registry.uri
    workspace.call(
        "mlflow",
        "artifacts",
        "download",
        "--run-id",
        run,
        "--artifact-path",
        "workspace",
        "--dst-path",
        "..",
    )
    workspace.call("cp", "-r", "../workspace/.", ".")
    workspace.call("dvc", "checkout", "--force", "data/raw/plant.dvc")
    workspace.build()
    assert workspace.outputs()["artifacts/plant/pca/model/weights.safetensors"] == original
    assert len(workspace.registry.versions("plant")) == 2


def test_a_promotion_with_its_report_downloads_the_new_champion_once(workspace, monkeypatch):
    workspace.set(detectors=["fusion"])
    places, downloads, download = workspace.build(), [], mlflow.artifacts.download_artifacts

    def counted(uri, **options):
        downloads.append(uri)
        return download(uri, **options)

    monkeypatch.setattr(mlflow.artifacts, "download_artifacts", counted)
    summary = promote_and_report.fn(
        places, workspace.params.assets["plant"].model_dump(mode="json")
    )
    assert summary["champion"]["version"] == workspace.registry.champion("plant")[0] == 2
    assert downloads == [f"{workspace.registry.version('plant', 2).source}/data/model"]


def test_files_that_do_not_load_are_never_crowned_though_a_copy_is_at_hand(workspace):
    challenge(workspace, "fusion")
    run = workspace.registry.version("plant", 1).run_id
    (
        workspace.root / f"mlartifacts/plant/{run}/artifacts/model/data/model/weights.safetensors"
    ).write_text("junk")
    with pytest.raises(SensorgraphError, match="damaged"):
        promotion.promote(workspace.registry, "plant", 1, "test")
    assert workspace.registry.aliases("plant") == {"champion": 2}
