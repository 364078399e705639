import pickle
from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import sensorgraph
from sensorgraph.scoring.live import LiveScorer
from tests.restoring import assert_restarts_change_nothing


@pytest.fixture(scope="module")
def messy(plant):
    """Faults, dropouts, empty rows, a long gap, a stop, repeats and rounding, all in 1,500 rows."""
    random, frame = np.random.default_rng(0), plant.test.to_frame()[2200:3700].drop("label")
    values = frame.drop("timestamp").to_numpy().copy()
    values[random.random(values.shape) < 0.01] = np.nan
    values[100:140, 3], values[200:202], values[300:320], values[900:930] = (
        np.nan,
        np.nan,
        np.nan,
        0,
    )
    values[1000:, 13] = values[1000:, 13].round(1)
    frame = frame.with_columns(pl.from_numpy(values, list(plant.test.sensors)))
    return frame[[*range(600), 599, 599, *range(800, 1500)]]


@pytest.fixture(scope="module")
def model(plant):
    off = {"machine_off": [{"sensor": "P101", "below": 1}]}
    return cache(
        lambda resample: sensorgraph.fit(
            plant.history.to_frame(), prepare=off | {"resample": resample}
        )
    )


@settings(max_examples=8)
@pytest.mark.parametrize("resample", ["none", "3min"])
@given(cuts=st.sets(st.integers(1, 1301), max_size=25))
def test_any_chunking_equals_the_batch(model, messy, resample, cuts):
    stream = model(resample).stream()
    chunks = [
        stream.push(messy[start:end]) for start, end in pairwise([0, *sorted(cuts), len(messy)])
    ]
    whole = model(resample).score(messy)
    assert_frame_equal(pl.concat([*chunks, stream.flush()]), whole, rel_tol=1e-6)
    assert {"ok", "warming_up", "no_data", "machine_off", "missing: LIT101"} <= set(whole["status"])

    def outline(events):
        return [
            (e["start"], e["end"], e["first_sensor"], [s["sensor"] for s in e["sensors"]])
            for e in events
        ]

    assert outline(stream.events) == outline(model(resample).explain(messy)) != []


def test_a_long_batch_on_two_threads_says_the_same_as_on_one(model, messy, monkeypatch):
    def all_that_it_says():
        return (
            model("none").score(messy).to_dicts(),
            model("none").explain(messy),
            model("none").incidents(messy),
        )

    on_one = all_that_it_says()
    monkeypatch.setattr("sensorgraph.scoring.row_scorer.LONG", 0)
    assert all_that_it_says() == on_one


def test_single_rows_equal_the_batch_in_either_kind_of_frame(model, messy):
    zoned = messy[:150].with_columns(pl.col("timestamp").dt.replace_time_zone("Asia/Tokyo"))
    for rows, join in [(zoned, pl.concat), (zoned.to_pandas(), pd.concat)]:
        stream = model("none").stream()
        one_by_one = join([stream.push(rows[row : row + 1]) for row in range(len(rows))])
        assert_frame_equal(pl.DataFrame(one_by_one), model("none").score(zoned), rel_tol=1e-6)


def test_late_and_repeated_rows_are_answered_and_change_nothing(model, plant):
    frame, stream = plant.test.to_frame(), model("none").stream()
    stream.push(frame[:50])
    answer = stream.push(frame[[10, 49, 50]])
    assert answer["status"].to_list() == ["late", "repeated", "ok"]
    assert answer["score"].to_list() == [
        None,
        None,
        pytest.approx(model("none").score(frame[:51])["score"][50]),
    ]


def test_a_file_in_any_order_is_answered_in_that_order(model, plant):
    frame = plant.test.to_frame()[:300]
    order = np.random.default_rng(0).permutation(300)
    assert model("none").score(frame[order]).equals(model("none").score(frame)[order])


def test_memory_is_constant(model, plant):
    stream, frame, sizes = model("none").stream(), plant.history.to_frame(), []
    for start in range(0, 9_600, 480):
        stream.push(frame[start : start + 480])
        scorer = stream._scorer
        for limited in (scorer.events.ended, scorer.tracker.closed):
            assert limited.maxlen
            limited.clear()
        scorer.tracker.deviations.log.days.clear()  # it keeps `KEPT_DAYS` of them
        sizes.append(len(pickle.dumps(scorer)))
    # from when it holds a day, and with room for an open event
    assert max(sizes[3:]) < sizes[3] + 4000


def test_a_swap_keeps_the_warm_up(fitted, plant):
    live = LiveScorer(1, fitted("mahalanobis"))
    for start in range(0, 3000, 100):
        live.push(plant.test.take(slice(start, start + 100)))
    live.swap(2, fitted("fusion"))
    answer = live.push(plant.test.take(slice(3000, 3010)))
    assert answer.version == 2
    np.testing.assert_allclose(
        answer.scores.score, fitted("fusion").run(plant.test)[0].score[3000:3010]
    )


@pytest.mark.parametrize("resample", ["none", "3min"])
def test_a_stream_can_be_saved_and_restored(model, messy, resample):
    assert assert_restarts_change_nothing(model(resample), messy)


def test_a_damaged_state_is_refused(model):
    live = LiveScorer(1, model("none"))
    with pytest.raises(ValueError, match="error"):
        live.restore(live.snapshot()[:-20])
