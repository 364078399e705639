"""Models of every release open with what they learned, and run on today's code.

Never regenerate their folders. A release adds a new one.
"""

import json
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import sensorgraph
from sensorgraph.migrations.models import MODEL
from tests.releases.pin import of_every_kind

HERE = Path(__file__).parent
MODELS = sorted(file.parent for file in HERE.glob("*/models/*/model.json"))
FUSION_MODELS = [folder for folder in MODELS if folder.name == "fusion"]
ROW = pl.int_range(pl.len())
FAULT_START = 200

pytestmark = pytest.mark.xdist_group("library")
load = cache(sensorgraph.load)


def named(folder):
    return f"{folder.parents[1].name}-{folder.name}"


def healthy_rows(model, plant):
    """Return rows of the machine that a pinned model learned from, and its flow sensor."""
    if "flow" in model.sensors:
        return of_every_kind(3000, 800), "flow"
    return plant.history.select(model.sensors).to_frame()[:800], "FIT102"


@pytest.mark.parametrize("folder", MODELS, ids=named)
def test_it_gives_the_scores_that_its_release_gave(folder):
    scores = load(folder).score(folder.parent / "rows.csv")["score"]
    expected = pl.read_csv(folder.parent / "scores.csv")[folder.name]
    # A counter has no rate in the first row. Its stand-in is now the relation network's.
    np.testing.assert_allclose(scores[1:], expected[1:], rtol=2e-3)


def test_its_regression_becomes_a_network_that_expects_the_same():
    """The file has what release 0.3.0 expected in the rows that lack no reading."""
    pinned = pl.read_csv(HERE / "0.3.0/models/expected.csv", try_parse_dates=True)
    table = load(HERE / "0.3.0/models/fusion").expected(HERE / "0.3.0/models/rows.csv")
    both = pinned.join(table, on=["timestamp", "sensor"], suffix=" now")
    assert len(both) == len(pinned) > 300
    half_width = both["high"] - both["expected"]
    assert ((both["expected now"] - both["expected"]).abs() / half_width).quantile(0.98) < 0.02
    assert ((both["high now"] - both["expected now"]) / half_width).median() == pytest.approx(
        1, abs=0.15
    )


@pytest.mark.parametrize("folder", MODELS, ids=named)
def test_it_keeps_its_graph_and_threshold(folder):
    edges = json.loads((folder / "graph.json").read_text())["edges"]
    limits = json.loads((folder / "calibration.json").read_text())["limits"]
    assert load(folder).graph.to_json()["edges"] == edges
    assert load(folder).threshold == limits["threshold"]


@pytest.mark.parametrize("folder", MODELS, ids=named)
def test_it_raises_an_incident_for_a_planted_fault(folder, plant):
    model = load(folder)
    healthy, flow = healthy_rows(model, plant)
    blockage = 10 * healthy[flow].std() * (ROW >= FAULT_START)
    incidents = model.incidents(healthy.with_columns(pl.col(flow) - blockage))
    start = healthy["timestamp"][FAULT_START].isoformat()
    raised_by_it = [incident for incident in incidents if incident["raised"] >= start]
    assert raised_by_it[0]["sensors"][0]["sensor"] == flow


@pytest.mark.parametrize("folder", FUSION_MODELS, ids=named)
def test_it_takes_an_error_code_for_a_missing_reading(folder, plant):
    healthy, flow = healthy_rows(load(folder), plant)
    garbled = healthy.with_columns(pl.when(ROW == 300).then(-9999).otherwise(flow).alias(flow))
    scores = load(folder).score(garbled)
    assert scores["status"][300] == f"missing: {flow}"
    assert not scores["alarm"][295:310].any()


def test_it_takes_no_rate_from_a_counter_that_comes_back_from_zero():
    model = load(HERE / "0.2.0/models/fusion")
    is_out = ROW.is_between(300, 304)
    rows = of_every_kind(3000, 400).with_columns(
        strokes=pl.when(is_out).then(0).otherwise("strokes")
    )
    rates = model.expected(rows).filter(sensor="strokes")["observed"]
    assert rates[305:].max() < 2 * rates[:300].max()


@pytest.mark.parametrize("folder", FUSION_MODELS, ids=named)
def test_saving_it_in_the_current_format_changes_nothing(folder, plant, tmp_path):
    model = load(folder)
    healthy, flow = healthy_rows(model, plant)
    rows = healthy.with_columns(pl.col(flow) - 10 * healthy[flow].std() * (ROW >= FAULT_START))
    model.save(tmp_path)
    assert json.loads((tmp_path / "model.json").read_text())["format"] == MODEL.version
    assert sensorgraph.load(tmp_path).score(rows).equals(model.score(rows))
    assert sensorgraph.load(tmp_path).incidents(rows) == model.incidents(rows)


def test_a_damaged_old_model_is_refused_with_its_name(tmp_path):
    folder = shutil.copytree(HERE / "0.2.0/models/fusion", tmp_path / "model")
    stored = json.loads((folder / "model.json").read_text())
    del stored["reference"]["covariance"]
    (folder / "model.json").write_text(json.dumps(stored))
    with pytest.raises(sensorgraph.SensorgraphError, match=r"model\.json.*from format 2"):
        sensorgraph.load(folder)
