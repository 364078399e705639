"""Priorities, limits, forecasts and totals."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sensorgraph
from sensorgraph import SensorgraphError
from sensorgraph.evidence.log import Course
from sensorgraph.incidents.detection.forecast import forecast_crossing
from sensorgraph.incidents.wording import course, summary
from tests.motor import DAY, ROW, day_of, during, fit_motor, later, motor
from tests.restoring import assert_restarts_change_nothing

WEAR = (ROW / DAY - 2).clip(0)  # days


@pytest.fixture(scope="module")
def model():
    return fit_motor()


@pytest.fixture(scope="module")
def limited():
    return fit_motor(
        vibration={"limits": {"high": 3.5}}, ambient={"role": "input", "limits": {"low": -5}}
    )


def priorities(incident):
    return [change.priority for change in incident.priorities]


def detect(model, rows):
    return model.detect(model.read(rows)).incidents


@pytest.mark.parametrize(("size", "priority"), [(0.6, "notice"), (3, "warning"), (40, "critical")])
def test_the_priority_follows_the_size_against_the_sensors_range(model, size, priority):
    (incident,) = model.incidents(later(5).with_columns(pl.col("flow") + size * during(1, 5)))
    assert incident["priority"] == priority
    assert incident["priorities"][0]["time"] == incident["raised"]


@settings(max_examples=8)
@given(st.floats(0.6, 30), st.floats(1.5, 10), st.sampled_from([-1, 1]))
def test_a_larger_fault_is_never_less_urgent(model, size, factor, sign):
    def rank(size):
        rows = later(3).with_columns(pl.col("flow") + sign * size * during(1, 3))
        return max(incident.rank for incident in detect(model, rows))

    assert rank(size * factor) >= rank(size)


def test_a_brief_spike_is_never_critical(model):
    (spike,) = model.incidents(later(2).with_columns(pl.col("vibration") + 20 * during(1, 1.01)))
    assert spike["priority"] == "warning"


def test_wear_that_runs_away_is_one_incident_that_becomes_more_urgent(model):
    rows = later(22).with_columns(pl.col("vibration") + 0.02 * ((WEAR / 4).exp() - 1))
    (incident,) = assert_restarts_change_nothing(model, rows, chunk=400)
    assert priorities(incident) == ["notice", "warning", "critical"]
    assert incident.priorities == detect(model, rows)[0].priorities


def test_crossing_a_limit_is_critical_even_where_the_model_expects_it():
    rows = later(2)
    limit = round(rows["speed"].max() - 5)
    (incident,) = detect(fit_motor(speed={"limits": {"high": limit}, "unit": "rpm"}), rows)
    first = rows.filter(pl.col("speed") > limit)[0]
    assert (incident.priority, incident.raised) == ("critical", first["timestamp"][0].isoformat())
    assert summary(incident).endswith(f" rpm, over its limit of {limit} rpm")


def test_a_limit_holds_for_an_input_from_the_first_row_but_not_for_an_error_code(limited):
    def with_ambient(value):
        return later(1).with_columns(ambient=pl.when(ROW == 0).then(value).otherwise("ambient"))

    (frost,) = limited.incidents(with_ambient(-6))
    assert (frost["priority"], frost["sensors"][0]["limit"]) == ("critical", -5)
    assert [incident["problem"] for incident in limited.incidents(with_ambient(-9999))] == [
        "garbled"
    ]
    assert all(
        incident["priority"] != "critical" for incident in limited.incidents(with_ambient(-5))
    )


def test_limits_must_leave_a_range():
    with pytest.raises(SensorgraphError, match="not under the high limit"):
        fit_motor(flow={"limits": {"low": 5, "high": 5}})


@pytest.mark.parametrize(
    "growth", [0.06 * WEAR, 0.05 * ((WEAR / 6).exp() - 1)], ids=["line", "exponential"]
)
def test_a_forecast_holds_the_crossing_and_the_same_incident_then_crosses(limited, growth):
    rows = later(30).with_columns(pl.col("vibration") + growth)
    crossing = rows["vibration"].gt(3.5).arg_true()[0]
    (before,) = detect(limited, rows[: crossing - 7 * DAY])
    forecast = before.forecast
    assert (forecast.sensor, forecast.limit) == ("vibration", 3.5)
    assert day_of(forecast.earliest) - 0.5 < crossing / DAY < day_of(forecast.latest) + 0.5
    assert day_of(forecast.time) == pytest.approx(crossing / DAY, abs=2.5)
    assert "vibration is forecast to reach its limit of 3.5 around " in course(before)[-1]

    (after,) = assert_restarts_change_nothing(limited, rows[: crossing + 1], chunk=500)
    assert (after.id, after.priority, after.sensors[0].limit) == (before.id, "critical", 3.5)


def test_a_step_has_no_forecast(limited):
    (incident,) = detect(limited, later(10).with_columns(pl.col("vibration") + 0.4 * during(3, 10)))
    assert incident.forecast is None
    assert course(incident, has_limits=True)[-1] == "There is no clear trend towards a limit."


@given(st.integers(0, 1000), st.integers(30, 280))
def test_noise_and_steps_hardly_ever_give_a_near_crossing(seed, rows):
    times = np.arange(rows) * 1000
    values = np.random.default_rng(seed).normal(size=rows) + 5 * (times > times[rows // 2]) * (
        seed % 2
    )
    crossing = forecast_crossing(Course(times, values, 0 * values, np.ones(rows)), 15, 1)
    assert crossing is None or crossing.time > 1.5 * times[-1]


def test_a_disk_that_fills_is_forecast_by_its_level():
    def with_disk(rows, first_day, seed):
        noise = pl.Series(np.random.default_rng(seed).normal(0, 0.02, len(rows)))
        return rows.with_columns(disk=20 + first_day + ROW / DAY + noise)

    history = with_disk(motor(21, seed=0), 0, seed=0)
    model = sensorgraph.fit(history, sensors={"disk": {"limits": {"high": 60}}})
    incident = model.incidents(with_disk(later(5), 21, seed=1))[-1]
    assert incident["priority"] == "warning"
    assert day_of(incident["forecast"]["time"]) == pytest.approx(19, abs=2)


def test_the_total_deviation_is_what_was_lost_and_goes_on_after_a_restart(model):
    healthy = later(9)
    rows = healthy.with_columns(pl.col("flow") * (1 - 0.05 * during(1, 9)))
    lost = (rows["flow"] - healthy["flow"]).sum() * 24 / DAY
    (incident,) = detect(model, rows)
    assert incident.total_deviation == pytest.approx(lost, rel=0.05)

    (so_far,) = detect(model, rows[: 6 * DAY])
    (resumed,) = model.detect(model.read(rows[4 * DAY :]), [so_far]).incidents
    assert resumed.total_deviation == pytest.approx(lost, rel=0.05)
