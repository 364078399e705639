"""Models saved by earlier releases load, and score as they did.

Never regenerate these folders; add new ones.
"""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import sensorgraph
from tests.releases.pin import told

MODELS = sorted(Path(__file__).parent.glob("*/models/*/model.json"))


@pytest.mark.parametrize(
    "folder", [file.parent for file in MODELS], ids=lambda f: f"{f.parents[1].name}-{f.name}"
)
def test_a_stored_model_gives_its_stored_scores(folder):
    scores = sensorgraph.load(folder).score(folder.parent / "rows.csv")["score"]
    expected = pl.read_csv(folder.parent / "scores.csv")[folder.name]
    np.testing.assert_allclose(scores, expected, rtol=2e-3)


@pytest.mark.parametrize(
    "file", sorted(Path(__file__).parent.glob("*/models/incidents.json")), ids=lambda f: f.parts[-3]
)
def test_stored_models_tell_their_stored_incidents(file):
    pinned = json.loads(file.read_text())
    assert {
        name: told(sensorgraph.load(file.with_name(name)), file.with_name("faulty.csv"))
        for name in pinned
    } == pinned


@pytest.mark.parametrize("folder", [file.parent for file in MODELS if file.parent.name == "fusion"])
def test_saving_it_again_in_todays_format_changes_nothing(folder, tmp_path):
    model, rows = sensorgraph.load(folder), folder.parent / "rows.csv"
    model.save(tmp_path)
    assert sensorgraph.load(tmp_path).score(rows).equals(model.score(rows))
