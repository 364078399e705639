"""The scorecard plants what it says, and counts only what it should."""

from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest

from benchmarks.protocols import behaviour, labelled, logged, planted
from benchmarks.protocols.alerts import LIMITS, Alert, FixedLimits, Watched, scrambled
from benchmarks.protocols.field import DAY, Change, MachineKind

KIND = MachineKind([Change("power", share=-0.1), Change("pitch", offset=3)])


def alert(raised, end, *sensors, start=None, problem=None):
    return Alert(raised if start is None else start, raised, end, end, False, sensors, problem)


def watched(*alerts):
    return Watched(np.arange(1000), ["a", "b"], alerts)


@pytest.fixture(scope="module")
def year():
    times = pl.datetime_range(datetime(2025, 1, 1), datetime(2026, 1, 1), "1h", eager=True)
    return pl.DataFrame({"timestamp": times}).with_columns(power=100.0, pitch=0.0)


@pytest.mark.parametrize("first_day", planted.FIRST_DAYS)
@pytest.mark.parametrize("name", planted.SHAPES)
def test_the_rows_change_during_each_fault_and_nowhere_else(year, name, first_day):
    shape = planted.SHAPES[name]
    faulty, faults = planted.plant(year, KIND, shape, first_day)
    assert len(faults) >= 16
    assert faults[0].start == year["timestamp"][0] + first_day * DAY
    for sensor, full_size in (("power", -10), ("pitch", 3)):
        expected = np.zeros(len(year))
        for fault in (fault for fault in faults if sensor in fault.sensors):
            during = year["timestamp"].is_between(fault.start, fault.end, "left").to_numpy()
            growth = np.arange(during.sum()) / during.sum() if shape.is_ramp else 1
            expected[during] = full_size * shape.size * growth
        assert expected.any()
        np.testing.assert_allclose(faulty[sensor] - year[sensor], expected, atol=1e-9)


def test_no_fault_is_planted_while_the_machine_stands(year):
    stands = pl.col("timestamp") < datetime(2025, 3, 1)
    rows = year.with_columns(power=pl.when(stands).then(0).otherwise("power"))
    kind = MachineKind(KIND.changes, is_working=lambda rows: rows["power"].min() > 0)
    assert planted.plant(rows, kind, planted.SHAPES["small"], 10)[1][0].start == datetime(
        2025, 3, 1
    )


def test_a_planted_fault_counts_only_for_a_timely_alert_that_names_its_sensor():
    start, hour = datetime(1970, 1, 2), 3600 * 10**6
    fault = planted.Fault(start, start + timedelta(days=3), ["a"])
    early, late = alert(23 * hour, 99 * hour, "a"), alert(103 * hour, 110 * hour, "a")
    misnamed = alert(30 * hour, 99 * hour, "b", "c", "d", "a")
    brief, lasting = alert(30 * hour, 31 * hour, "b", "a"), alert(30 * hour, 91 * hour, "a")
    assert fault.reports(watched(early, late, misnamed, brief)) == [brief]
    assert not fault.is_held(watched(early, brief))
    assert fault.is_held(watched(lasting))


def test_logged_faults_are_reported_named_and_held():
    log = [logged.LoggedFault(100, 199, ["a"]), logged.LoggedFault(900, 999, ["a"])]
    alerts = watched(alert(150, 160, "b"), alert(205, 206, "a"), alert(500, 509, "a"))
    figures = logged.judge([log], True, [alerts])
    assert (figures["reported"], figures["named"], figures["held"]) == (0.5, 0, 0)
    normal_rows = 1000 - 200 - logged.AFTERMATH_ROWS
    assert figures["false"] == pytest.approx(logged.MONTH / normal_rows)
    assert figures["open"] == pytest.approx(10 / normal_rows)
    figures = logged.judge([log], True, [watched(alert(950, 999, "a"))])
    assert (figures["reported"], figures["named"], figures["held"]) == (0.5, 0.5, 0.5)


def test_one_long_alert_cannot_claim_every_labelled_fault():
    labels = np.zeros(1000, int)
    labels[100:110] = labels[600:610] = 1
    alerts = watched(alert(105, 700, "a"), alert(800, 805, "a"), alert(900, 905, problem="dead"))
    assert labelled.judge(labels, [alerts]) == {"found": 0.5, "false": 10_000 / 980}


def test_fixed_limits_need_two_rows_beyond_a_quarter_of_the_range():
    limits = FixedLimits(pl.DataFrame({"a": np.linspace(0, 1, 1001), "b": np.linspace(0, 1, 1001)}))
    values = np.full((300, 2), 0.5)
    values[10, 0] = 9
    values[50:60, 0] = 1.2
    values[200:210, 1] = -0.3
    (raised,) = limits.watch(pl.DataFrame(values, ["a", "b"], orient="row")).alerts
    assert (raised.raised, raised.end, raised.sensors) == (201, 209, ["b"])


def test_chance_keeps_the_number_and_duration_of_alerts_and_nothing_else():
    random = np.random.default_rng(0)
    draws = [scrambled(watched(alert(5, 15, "a")), random).alerts for _ in range(300)]
    moved = [alerts[0] for alerts in draws if len(alerts) == 1]
    assert len(moved) == 300
    assert all(found.end == min(found.raised + 10, 999) for found in moved)
    assert np.mean([found.raised for found in moved]) == pytest.approx(500, abs=50)
    assert {found.sensors[0] for found in moved} == {"a", "b"}


def test_a_behaviour_case_runs_through_the_public_interface():
    assert behaviour.measure("three-at-once", "fusion", 0)["incidents"] >= 1
    assert not behaviour.measure("three-at-once", LIMITS, 0)["passed"]
