from itertools import pairwise

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import sensorgraph
from sensorgraph import SensorgraphError
from sensorgraph.detectors.settings import PARAMETERS, is_network
from sensorgraph.reading.read import read
from sensorgraph.signals.kinds.recognition import recognise
from tests.pump import HISTORY, assert_finds_only_the_fault, history_and_later, in_fault, pump
from tests.restoring import assert_restarts_change_nothing

RANDOM = np.random.default_rng(1)
MINUTE, NOISE = np.arange(4000), RANDOM.normal(size=(3, 4000))
MODES = np.array(["Auto", "Hand", "Purge"])
MODE = MINUTE // 70 % 3


def kinds_of(model):
    return {sensor: kind.name for sensor, kind in model.preparation.signals.kinds.items()}


@pytest.mark.parametrize(
    "register",
    [
        lambda total: 4e9 + total,
        lambda total: total % 65536,
        lambda total: total - np.maximum.accumulate(np.where(MINUTE % 480 == 0, total, 0)),
        lambda total: np.where(MINUTE < 3600, total, total - total[3600]),
        lambda total: np.where(MINUTE == 3600, 0, 1e6 + total),
    ],
    ids=["large", "rollover", "cleared each shift", "a first reset", "one reading of zero"],
)
def test_a_counter_is_judged_by_its_rate_and_a_reset_is_no_fault(register):
    columns = pump()
    columns["total"] = register(
        np.cumsum(columns["flow"] + 0.2 * NOISE[0] - 6 * in_fault()).round(1)
    )
    history, later = history_and_later(columns)
    model = sensorgraph.fit(history)
    main = assert_finds_only_the_fault(model, later, "total")
    assert main["kind"] == "counter" and main["expected"] - main["observed"] == pytest.approx(
        6 / 60, rel=0.3
    )
    scores = model.score(later)
    assert set(scores["status"][5:]) == {"ok"} and not scores["alarm"][595:620].any()


def test_angles_that_go_all_the_way_round():
    columns, wind = pump(), np.cumsum(6 * NOISE[0]) + MINUTE
    columns |= {"vane": wind % 360, "nacelle": (wind + 2 * NOISE[1] + 30 * in_fault()) % 360}
    columns["compass"] = np.radians((wind + 2 * NOISE[2] + 180) % 360 - 180)
    history, later = history_and_later(columns)
    model = sensorgraph.fit(history)
    assert kinds_of(model) == dict.fromkeys(["vane", "nacelle", "compass"], "angle")
    main = assert_finds_only_the_fault(model, later, "nacelle")
    assert (main["observed"] - main["expected"]) % 360 == pytest.approx(30, abs=8)
    assert model.graph.sensors == model.sensors and {"vane", "nacelle"} in [
        set(e[:2]) for e in model.graph.edges
    ]


def with_modes(shown=MODE):
    columns = pump()
    columns["flow"] += np.array([0, 8, -5])[MODE]
    columns["oil"] += np.array([0, -4, -9])[MODE]
    return columns | {"mode": MODES[shown]}


def test_a_state_that_does_not_fit_the_other_sensors_is_named_in_words():
    history, later = history_and_later(with_modes(np.where(in_fault(), (MODE + 1) % 3, MODE)))
    main = assert_finds_only_the_fault(sensorgraph.fit(history), later, "mode")
    assert (main["expected"], main["observed"]) == ("Purge", "Auto")


def test_states_agree_across_files_and_a_new_one_is_told(tmp_path):
    history, later = history_and_later(with_modes())
    for number, part in enumerate(history.iter_slices(70)):  # each file holds one state alone
        part.write_csv(tmp_path / f"{number}.csv")
    model = sensorgraph.fit(tmp_path)
    assert_frame_equal(model.score(later), sensorgraph.fit(history).score(later), rel_tol=1e-6)
    assert model.score(later.with_columns(pl.col("mode").str.to_uppercase())).equals(
        model.score(later)
    )
    (incident,) = model.incidents(later[:20].with_columns(mode=pl.lit("Rinse")))
    assert (incident["sensors"][0]["sensor"], incident["sensors"][0]["observed"]) == (
        "mode",
        "Rinse",
    )


@pytest.mark.parametrize(
    "text",
    [
        np.array(["line 2"] * 4000),
        np.char.add("batch ", (MINUTE // 500).astype(str)),
        np.char.add("lot ", (MINUTE % 900).astype(str)),
        np.where(MINUTE % 50 == 0, MODES[MODE], ""),
        np.array(["NORMAL", "BROKEN", "RECOVERING"])[MODE],
    ],
    ids=["a constant", "batches", "many words", "remarks", "a label"],
)
def test_text_that_is_no_state_is_left_out_unless_it_is_named(text):
    frame = pl.DataFrame(pump() | {"note": text})
    assert "read.state_columns" in read(frame).notes["left_out"]["note"]
    assert "note" in sensorgraph.read(frame, state_columns=["note"]).columns


def test_a_sensor_that_is_read_hourly_is_held_until_it_is_overdue():
    columns = pump()
    lab = np.where(MINUTE % 60 == 0, columns["oil"] + 10 * (MINUTE == 3300), np.nan)
    history, later = history_and_later(columns | {"lab": np.where(MINUTE < 3600, lab, np.nan)})
    scores = sensorgraph.fit(history).score(later)
    assert set(scores["status"][4:700]) == {"ok"} and set(scores["status"][800:]) == {
        "missing: lab"
    }
    assert scores["alarm"][300:360].all() and scores["top_sensors"][330].startswith("lab")
    assert scores["alarm"][:300].mean() < 0.03


@pytest.mark.parametrize("empty", [0.5, 0.75, 0.9])
def test_a_sensor_added_part_way_is_learned_from_the_rows_that_have_it(empty):
    columns = pump()
    second = 2 * columns["flow"] + 0.3 * NOISE[0] + 4 * in_fault()
    history, later = history_and_later(
        columns | {"flow2": np.where(empty * HISTORY > MINUTE, np.nan, second)}
    )
    assert_finds_only_the_fault(sensorgraph.fit(history), later, "flow2")


def test_a_sensor_with_a_handful_of_values_waits_for_more(caplog):
    history, _ = history_and_later(
        pump() | {"new": np.where(MINUTE < HISTORY - 10, np.nan, NOISE[0])}
    )
    assert (
        "new" not in sensorgraph.fit(history).sensors
        and "too few values so far: 'new'" in caplog.text
    )


@pytest.mark.parametrize(
    "column",
    [
        MINUTE / 40 + 0.05 * NOISE[0],
        MINUTE // 60 % 24,
        np.where(MODE == 0, 0, 357 + NOISE[0]).clip(max=360),
        180 + 179 * np.sin(MINUTE / 30),
        100 - MINUTE % 400 / 4,
        np.where(RANDOM.random(4000) < 0.4, NOISE[0], np.nan),
    ],
    ids=[
        "a climbing level",
        "the hour",
        "a load of 0 or 357",
        "a swing to 359",
        "a draining tank",
        "random losses",
    ],
)
def test_look_alikes_stay_measurements(column):
    signals = recognise(read(pl.DataFrame(pump() | {"x": column})), {}, 60_000_000)
    assert (signals.kinds, signals.holds) == ({}, {})


def test_a_setting_overrides_what_was_recognised():
    history, _ = history_and_later(
        pump() | {"total": MINUTE * 3.0, "gear": MODE, "rotor": 20 + NOISE[0]}
    )
    assert kinds_of(sensorgraph.fit(history)) == {"total": "counter"}
    given = {"TOTAL": "measurement", "gear": "state", "rotor": "angle"}
    assert kinds_of(sensorgraph.fit(history, prepare={"kinds": given})) == {
        "gear": "state",
        "rotor": "angle",
    }
    for wrong, message in [
        ({"flow": "state"}, "'flow' takes 3,000 values"),
        ({"x": "slow"}, "unknown sensor 'x'"),
    ]:
        with pytest.raises(SensorgraphError, match=f"prepare.kinds: {message}"):
            sensorgraph.fit(history, prepare={"kinds": wrong})


@pytest.fixture(scope="module")
def every_kind():
    columns, wind = with_modes(), np.cumsum(6 * NOISE[0]) + MINUTE
    columns["pressure"] += in_fault()
    columns |= {
        "total": np.cumsum(columns["flow"]) % 20_000,
        "vane": wind % 360,
        "lab": np.where(MINUTE % 30 == 0, columns["oil"], np.nan),
        "clock": 1e7 + columns["speed"] / 1000,
    }
    history, later = history_and_later(columns)
    return history, later[[*range(420), *range(600, 700)]]


@pytest.fixture(scope="module", params=["none", "2min"])
def model(request, every_kind):
    return sensorgraph.fit(every_kind[0], prepare={"resample": request.param})


@settings(max_examples=10)
@given(cuts=st.sets(st.integers(1, 519), max_size=20))
def test_any_chunking_equals_the_batch_with_every_kind(model, every_kind, cuts):
    stream, later = model.stream(), every_kind[1]
    chunks = [
        stream.push(later[start:end]) for start, end in pairwise([0, *sorted(cuts), len(later)])
    ]
    assert_frame_equal(pl.concat([*chunks, stream.flush()]), model.score(later), rel_tol=1e-5)


def test_a_stream_with_every_kind_can_be_saved_and_restored(model, every_kind):
    assert_restarts_change_nothing(model, every_kind[1])


@pytest.mark.parametrize("name", PARAMETERS)
def test_every_detector_takes_every_kind_and_is_stored_with_them(name, every_kind, tmp_path):
    history, later = every_kind
    parameters = {"epochs": 1, "epoch_windows": 128} if is_network(name) else {}
    model = sensorgraph.fit(history, name, parameters=parameters, train={"preset": "quick"})
    assert kinds_of(model) == {
        "mode": "state",
        "total": "counter",
        "vane": "angle",
        "clock": "offset",
    }
    assert model.graph.sensors == model.sensors == tuple(history.columns[1:])
    model.save(tmp_path)
    scores = sensorgraph.load(tmp_path).score(later)
    assert scores.equals(model.score(later)) and scores["score"][20:420].is_finite().all()


def test_states_are_missing_to_a_model_that_knows_the_column_as_on_and_off():
    """As when an older champion reviews a history that was read for its successor."""
    history, later = history_and_later(pump() | {"mode": np.array(["On", "Off", "Purge"])[MODE]})
    model = sensorgraph.fit(history, read={"state_columns": []})
    assert model.run(read(later))[0].to_frame().equals(model.score(later))
