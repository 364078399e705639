"""Small invented machines, each with one thing that is easy to get wrong.

Their rows are in ../cases.
"""

from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import sensorgraph
from sensorgraph.incidents.wording import summary

CASES = Path(__file__).parents[1] / "cases"
TIME = pl.col("timestamp")


@cache
def rows_of(case, part):
    return sensorgraph.read(CASES / case / f"{part}.csv.gz")


def incidents(case, rows=None, **settings):
    model = sensorgraph.fit(rows_of(case, "train"), **settings)
    return model.detect(model.read(rows_of(case, "test") if rows is None else rows)).incidents


def raised_in(found, first, end):
    return [incident for incident in found if f"2025-{first}" <= incident.raised < f"2025-{end}"]


def between(first, end):
    return TIME.is_between(*(np.datetime64(f"2025-{day}", "us") for day in (first, end)), "left")


def test_a_loss_of_power_below_rated_wind_is_one_incident():
    found = incidents("power-curve-loss")
    (loss,) = raised_in(found, "04-22", "04-25")
    assert loss.sensors[0].sensor == "power" and loss.sensors[0].observed < loss.sensors[0].expected
    assert len(found) <= 2


def test_an_input_is_never_blamed_and_a_sentence_has_its_unit():
    sensors = {"wind": {"role": "input"}, "amb*": {"role": "input"}, "POWER": {"unit": "kW"}}
    (loss,) = incidents("power-curve-loss", sensors=sensors)
    assert (
        not {"wind", "ambient"} & {entry.sensor for entry in loss.sensors}
        and loss.sensors[0].unit == "kW"
    )
    assert summary(loss).startswith("power averages ") and " kW is expected (-" in summary(loss)


@pytest.mark.parametrize("sensors", [{}, {"wind": {"role": "input"}}])
def test_a_stop_in_good_wind_is_news(sensors):
    rows = rows_of("power-curve-loss", "test").filter(between("04-26", "05-11"))
    windy = rows.select(TIME, pl.col("wind").rolling_min(48).shift(-47)).sort(
        "wind", nulls_last=True, descending=True
    )
    stopped = TIME.is_between(start := windy["timestamp"][0], start + np.timedelta64(8, "h").item())
    rows = rows.with_columns(pl.col("power", "rotor") * ~stopped)
    (stop,) = [
        one
        for one in incidents("power-curve-loss", rows, sensors=sensors)
        if one.raised >= start.isoformat()
    ][:1]
    assert np.datetime64(stop.raised) - np.datetime64(start) < np.timedelta64(3, "h")
    assert not sensors or stop.sensors[0].sensor in ("power", "rotor")


def test_curtailment_is_no_fault():
    assert len(incidents("curtailment")) <= 1


def test_a_heavy_tail_hides_no_fault_and_its_spikes_are_none():
    found = incidents("heavy-tail")
    (tripled,) = raised_in(found, "03-30T10", "03-30T13")
    assert tripled.main_sensors[0] == "p99" and len(found) <= 2


def test_a_sensor_that_goes_quiet_is_an_incident():
    (quiet,) = incidents("noise-falls")
    assert raised_in([quiet], "03-28", "03-30") and summary(quiet).startswith(
        "vibration scatters by "
    )
    assert (quiet.sensors[0].observed, quiet.sensors[0].expected) == pytest.approx(
        (0.04, 0.4), abs=0.02
    )


def test_more_scatter_stays_open_while_it_lasts():
    (noisy,) = incidents("noise-fault-closes")
    assert noisy.sensors[0].sensor == "vibration"
    assert noisy.start.startswith("2025-03-28")
    assert noisy.end is None


def test_when_everything_falls_together_the_level_before_is_shown():
    (drop,) = incidents("drop-shown-as-expected")
    requests = next(entry for entry in drop.sensors if entry.sensor == "requests")
    assert requests.observed < 200 and requests.expected > 400


def test_a_slower_rate_is_told_as_such():
    (slower,) = incidents("slower-sample-rate")
    assert (slower.kind, slower.problem, slower.end) == ("data", "rate", None)


def test_only_the_direction_that_matters_is_told():
    assert len(incidents("one-direction")) == 2
    (rise,) = incidents("one-direction", sensors={"errors": {"direction": "up"}})
    (fall,) = incidents("one-direction", sensors={"errors": {"direction": "down"}})
    assert (rise.raised[:10], fall.raised[:10]) == ("2025-04-01", "2025-03-26")


def test_a_change_under_the_least_that_matters_is_not_told():
    assert len(incidents("tiny-change")) == 1
    assert incidents("tiny-change", sensors={"dropped_pct": {"least_change": 1}}) == []


def test_wear_is_told_once_it_grows_past_the_least_change():
    rows = rows_of("noise-falls", "test").filter(between("03-30T01", "04-07"))
    # 1 K a day
    rows = rows.with_columns(pl.col("bearing_temp") + 8 * pl.int_range(pl.len()) / pl.len())
    (soon,), (late,) = (
        incidents("noise-falls", rows, sensors={"bearing_temp": {"least_change": k}})
        for k in (0, 4)
    )
    assert soon.raised < "2025-04-01" and "2025-04-03" < late.raised < "2025-04-06"
