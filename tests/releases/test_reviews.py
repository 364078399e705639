"""The reviews and references of every release open with all that they held."""

import json
import tarfile
from pathlib import Path

import pytest

from sensorgraph.core.readings import Readings
from sensorgraph.incidents.review import Review, load_references, save_references
from sensorgraph.migrations.workspace_state import read_decision
from sensorgraph.workspace.paths import AssetPaths
from sensorgraph_flows.pipeline.summary import sentences

HERE = Path(__file__).parent
RELEASES = sorted(file.parent.name for file in HERE.glob("*/workspace.tar.xz"))


def unpacked(release, folder):
    with tarfile.open(HERE / release / "workspace.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return AssetPaths(folder / "workspace", "plant")


@pytest.mark.parametrize("release", RELEASES)
def test_a_review_keeps_its_verdicts_when_it_is_saved_again(release, tmp_path):
    paths = unpacked(release, tmp_path)
    stored = json.loads(paths.review.read_text())
    Review.load(paths).save(paths)
    review = Review.load(paths)
    assert review.history == stored["history"]
    assert [(incident.id, incident.verdict, incident.note) for incident in review.incidents] == [
        (entry["id"], "fault", "A blocked strainer") for entry in stored.get("incidents", ())
    ]


def test_periods_that_the_first_release_kept_out_of_training_stay_out(tmp_path):
    paths = unpacked("0.1.0", tmp_path)
    period = ["2025-03-01T10:00:00", "2025-03-01T11:00:00"]
    paths.review.write_text(json.dumps(json.loads(paths.review.read_text()) | {"alarms": [period]}))
    history = Readings.load(paths.ingested / "history.parquet")
    assert Review.load(paths).feedback(history, withhold_unanswered=True).unanswered == [period]


def test_a_gaussian_reference_keeps_its_relations(tmp_path):
    paths = unpacked("0.2.0", tmp_path)
    gaussian = json.loads((paths.prepared / "preparation.json").read_text())["reference"]
    paths.references.write_text(json.dumps({"format": 1, "references": [gaussian]}))
    save_references(paths, load_references(paths))
    (reference,) = load_references(paths)
    assert (reference.basis, reference.days) == (gaussian["basis"], gaussian["windows"])
    history = Readings.load(paths.ingested / "history.parquet")
    residuals = (
        history.values
        - reference.expectation.network.predict(history.values, history.values[:, :0]).expected
    )
    flow = history.sensors.index("flow")
    assert abs(residuals[:, flow]).mean() < history.values[:, flow].std() / 10


@pytest.mark.parametrize("release", RELEASES)
def test_the_last_decision_can_still_be_reported(release, tmp_path):
    summary = read_decision(unpacked(release, tmp_path))["summary"]
    assert sentences(summary)[0].startswith("Champion: version 1 (mahalanobis)")
