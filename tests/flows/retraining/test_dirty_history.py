"""A history with dirt and several kinds of signal, through the whole pipeline."""

import json

import numpy as np
import polars as pl
import pytest

from sensorgraph import SensorgraphError
from sensorgraph_flows.pipeline.promotion import decide
from tests.pump import history_and_later, in_fault, pump
from tests.workspaces import Workspace

pytestmark = pytest.mark.slow


@pytest.fixture
def dirty(tmp_path):
    columns, minute = pump(), np.arange(4000)
    columns |= {
        "total": 4e9 + np.cumsum(columns["flow"]),
        "lab": np.where(minute % 30 == 0, columns["oil"], np.nan),
        "mode": np.array(["Auto", "Hand", "Purge"])[minute // 70 % 3],
        "flow2": np.where(minute < 1800, np.nan, 2 * columns["flow"] + np.sin(minute**2) / 3),
    }
    columns["pressure"] += 0.5 * in_fault()
    columns["pressure"][[700, 2800]] = -9999
    columns["oil"][1000:1100] += 25
    for frame, name in zip(history_and_later(columns), ("history.csv", "later.csv")):
        frame.write_csv(tmp_path / name)
    Workspace(tmp_path).cli("init", "w", "--train", "history.csv", "--detectors", "fusion")
    return Workspace(tmp_path / "w")


def test_inspect_the_run_and_the_report_say_what_was_set_aside(dirty):
    shown = dirty.cli("inspect", "../history.csv")
    dirty.run()
    page = (dirty.root / "reports/plant/report.html").read_text().replace("&#39;", "'")
    for said in (shown, dirty.output, page):
        assert "of 'pressure' with the error code -9999" in said and "prepare.accept" in said
        assert "rows unlike the rest of the history, most of all in 'oil'" in said
        assert (
            "a counter, taken as its rate" in said and "read seldom" in said and "'Purge'" in said
        )
    assert all("mode switched between two states" in said for said in (dirty.output, page))
    found = json.loads(dirty.cli("inspect", "../history.csv", "--json"))
    assert [found["grade"][name] for name in ("total", "lab", "mode", "flow2")] == ["good"] * 4
    assert [entry["reason"] for entry in found["set_aside"]] == [
        "error_codes",
        "error_codes",
        "faults",
    ]

    metrics = dirty.json("artifacts/plant/fusion/metrics.json")
    assert metrics["event_recall"] > 0.7 and metrics["false_alarm_rate"] < 0.02
    dirty.cli("score", "../later.csv", "--out", "scores.csv")
    scores = pl.read_csv(dirty.root / "scores.csv")
    assert scores["alarm"][300:340].all() and set(scores["status"][4:]) == {"ok"}
    before = dirty.outputs()
    dirty.call("dvc", "repro", "--force")
    assert dirty.outputs() == before


def test_a_blind_model_fails_the_run_with_its_cause_until_a_person_decides(dirty):
    file = dirty.root / "data/raw/plant/train/history.csv"
    history = pl.read_csv(file)["timestamp", "oil", "flow", "pressure"]
    history.with_columns(
        pl.when(pl.int_range(pl.len()) != 700).then(pl.col(pl.Float64)).otherwise(-9999)
    ).write_csv(file)
    dirty.set(prepare={"screen": False})
    assert dirty.run(ok=False)[-1] == "promote plant: failed"
    assert "version 1 (fusion) is not promoted: it found 0 of" in dirty.output
    assert "A few readings of 'pressure', as far as -9999" in dirty.output
    assert dirty.registry.aliases("plant") == {}
    dirty.cli("promote", 1)
    assert dirty.run() == ["promote plant"]


def test_a_blind_model_never_replaces_a_champion(workspace):
    def run_gate():
        settings = workspace.params.assets["plant"]
        rules = settings.promotion, settings.calibration.budget, settings.evaluation
        return decide(workspace.registry, workspace.build(), *rules)

    # it ranks well, and never alarms
    workspace.set(detectors=["fusion"], calibration={"min_duration": 500})
    with pytest.raises(SensorgraphError, match=r"found 0 of \d+ injected faults.*`min_duration`"):
        run_gate()
    assert workspace.registry.aliases("plant") == {"champion": 1}
    assert workspace.registry.version("plant", 2).tags["decision"] == "refused"
