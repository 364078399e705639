"""What a model expects of each sensor, and what users can tell it about them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sensorgraph
from sensorgraph import SensorgraphError
from sensorgraph.evidence.thresholds import Replay
from sensorgraph.signals.sensors import SensorSettings, likely_inputs, settings_by_sensor


def fan(rows=6000, seed=0, speeds=(10, 100)):
    """Its power rises with the cube of its speed, and scatters by 2% of that."""
    random = np.random.default_rng(seed)
    speed = np.interp(
        np.sin(np.arange(rows) / 40) + 0.3 * np.sin(np.arange(rows) / 7), (-1.3, 1.3), speeds
    )
    return pl.DataFrame(
        {
            "timestamp": np.datetime64("2025-03-01", "us")
            + np.arange(rows) * np.timedelta64(10, "m"),
            "speed": speed + random.normal(0, 0.05, rows),
            "flow": 2 * speed + random.normal(0, 1, rows),
            "power": 5 + speed**3 / 1000 * random.normal(1, 0.02, rows),
        }
    )


@pytest.fixture(scope="module")
def model():
    return sensorgraph.fit(fan())


def of(sensor, table):
    return table.filter(sensor=sensor).with_columns(width=pl.col("high") - pl.col("low"))


def test_it_follows_a_curve_and_its_range_grows_with_the_load(model):
    rows = fan(seed=1)
    table = model.expected(rows)
    assert table.columns == ["timestamp", "sensor", "observed", "expected", "low", "high"] and len(
        table
    ) == 3 * len(rows)
    power, speed = of("power", table), rows["speed"].to_numpy()
    # a line is off by 200
    assert np.quantile(np.abs(power["expected"].to_numpy() - 5 - speed**3 / 1000), 0.95) < 10
    assert power["observed"].is_between(power["low"], power["high"]).mean() > 0.97
    assert (
        power["width"].filter(speed > 85).median() > 3 * power["width"].filter(speed < 40).median()
    )


def test_the_range_is_wider_where_the_history_has_not_been(model):
    familiar, new = (
        of("power", model.expected(fan(500, 1, speeds))) for speeds in [(90, 100), (125, 135)]
    )
    assert new["width"].median() > 5 * familiar["width"].median()


def test_a_faulty_sensor_does_not_bend_what_its_neighbours_should_read(model):
    rows = fan(2000, seed=1).with_columns(pl.col("flow") + 30 * (pl.int_range(pl.len()) >= 1000))
    errors = (
        model.expected(rows)[3 * 1100 :]
        .group_by("sensor")
        .agg((pl.col("observed") - pl.col("expected")).median())
    )
    assert dict(errors.iter_rows()) == pytest.approx({"speed": 0, "flow": 30, "power": 0}, abs=1.5)


@pytest.mark.parametrize("names_inputs", [False, True])
def test_a_lasting_incidents_figures_are_the_means_of_the_table_over_its_period(names_inputs):
    model = sensorgraph.fit(fan(), sensors={"speed": {"role": "input"}} if names_inputs else {})
    factor = 1 - 0.1 * pl.int_range(pl.len()).is_between(500, 1100)
    rows = fan(1500, seed=1).with_columns(pl.col("power") * factor)
    (incident,) = model.incidents(rows)
    power = incident["sensors"][0]
    assert names_inputs or power["period"] == [incident["start"], incident["seen"]]
    during = pl.col("timestamp").is_between(*map(np.datetime64, power["period"]))
    means = (
        model.expected(rows).filter(during, sensor="power").select("observed", "expected").mean()
    )
    assert means.row(0) == pytest.approx((power["observed"], power["expected"]), rel=1e-3)


def test_pandas_gets_pandas(model):
    table = model.expected(fan(50).to_pandas())
    assert isinstance(table, pd.DataFrame) and list(table["sensor"][:4]) == [
        "speed",
        "flow",
        "power",
        "speed",
    ]


def test_it_is_deterministic_and_survives_storage(model, tmp_path, remembered_networks):
    remembered_networks.clear()
    assert sensorgraph.fit(fan()).relation_model.to_json() == model.relation_model.to_json()
    model.save(tmp_path)
    loaded = sensorgraph.load(tmp_path)
    assert loaded.expected(fan(100, 2)).equals(model.expected(fan(100, 2)))
    limits = [own.relation_model.evidence_bank(1).limits for own in (loaded, model)]
    assert np.array_equal(*limits)


@given(st.integers(0, 99), st.floats(0.5, 5))
def test_a_replayed_threshold_keeps_its_budget_on_new_rows(seed, budget):
    history, later = np.random.default_rng(seed).exponential(size=(2, 20_000))
    replay = Replay.of(history, np.zeros(len(history), int), months=20, aftermath=1, repeat=1)
    assert replay.incidents_at(replay.threshold(budget)) <= 20 * budget + 1
    assert (later > replay.threshold(budget)).sum() == pytest.approx(
        20 * budget, abs=7 * np.sqrt(20 * budget)
    )
    assert replay.threshold(budget / 100) > replay.threshold(budget)


def test_a_name_beats_a_glob_and_entries_add_up():
    given = {
        "oil_temp": {"unit": "K"},
        "*_temp": {"unit": "°C", "least_change": 2},
        "unmatched*": {"role": "input"},
    }
    parsed = {name: SensorSettings.parse(entry) for name, entry in given.items()}
    assert settings_by_sensor(parsed, ["Oil_Temp", "air_temp", "flow"]) == {
        "Oil_Temp": SensorSettings(unit="K", least_change=2),
        "air_temp": SensorSettings(unit="°C", least_change=2),
    }


@pytest.mark.parametrize(
    ("sensors", "message"),
    [
        ({"pwer": {"unit": "kW"}}, "unknown sensor 'pwer'. Did you mean 'power'?"),
        ({"power": {"role": "target"}}, "sensors.power.role"),
        ({"power": {"units": "kW"}}, "Did you mean 'unit'?"),
        ({"*": {"role": "input"}}, "every sensor is an input"),
    ],
)
def test_a_mistake_in_the_sensors_section_is_named(sensors, message):
    with pytest.raises(SensorgraphError, match=message.replace("?", r"\?")):
        sensorgraph.fit(fan(500), sensors=sensors)


def test_inputs_are_guessed_from_whole_words():
    inputs = ["outdoor_temp", "WindSpeed", "t_amb", "TIC101.SP", "power_limit"]
    assert likely_inputs([*inputs, "winding_temp", "speed", "refrigerant", "chamber"]) == inputs
