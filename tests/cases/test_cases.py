"""Small invented exports, each with one trait of real ones.

Where there is a fault, it is in test rows 100 to 129.
"""

from pathlib import Path

import polars as pl
import pytest

import sensorgraph

HERE = Path(__file__).parent


def fit_and_score(case):
    model = sensorgraph.fit(HERE / case / "train.csv")
    return model, model.score(HERE / case / "test.csv")


@pytest.mark.parametrize(
    ("case", "cause", "excess"),
    [
        ("glitch-in-history", "pressure", 3),
        ("angle-wrap", "yaw", 25),
        ("sensor-added-later", "flow2", 8),
        ("float32-offset", "freq_hz", 0.3),
    ],
)
def test_the_whole_fault_alarms_and_is_named_in_its_own_units(case, cause, excess):
    model, scores = fit_and_score(case)
    assert scores["alarm"][100:130].all() and scores["alarm"][:100].mean() < 0.1
    main = model.explain(HERE / case / "test.csv")[-1]["sensors"][0]
    assert main["sensor"] == cause
    assert (main["observed"] - main["expected"]) % 360 == pytest.approx(excess, rel=0.35)


def test_a_glitch_is_told_and_is_a_missing_value_from_then_on(caplog):
    model, _ = fit_and_score("glitch-in-history")
    assert "1 reading of 'pressure' with the error code -9999" in caplog.text
    later = sensorgraph.read(HERE / "glitch-in-history/test.csv")[:60]
    scores = model.score(
        later.with_columns(pl.when(pl.int_range(60) < 30).then("pressure").otherwise(-9999))
    )
    assert set(scores["status"][35:]) == {"missing: pressure"} and not scores["alarm"].any()


def test_a_frozen_feed_is_not_ok():
    statuses = fit_and_score("all-frozen")[1]["status"]
    assert set(statuses[4:20]) == {"ok"} and set(statuses[23:]) == {"frozen"}


def test_all_four_words_are_states():
    model, scores = fit_and_score("mode-words")
    assert set(sensorgraph.read(HERE / "mode-words/train.csv")["mode"]) == {
        "Running",
        "Idle",
        "Stopped",
        "Starting",
    }
    assert "mode" in model.sensors and set(scores["status"][4:]) == {"ok"}


@pytest.mark.parametrize("read", [{"on_change": True}, {}])
def test_a_value_between_nulls_is_held(read):
    file = HERE / "grafana-null-on-change/panel.csv"
    assert set(sensorgraph.fit(file, read=read).score(file)["status"][4:]) == {"ok"}
