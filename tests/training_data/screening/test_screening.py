import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sensorgraph
from sensorgraph.reading.read import read
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.signals.settings import PrepareSettings
from sensorgraph.training_data.holdout import hold_out
from sensorgraph.training_data.prepare import prepare
from sensorgraph.training_data.selection import select
from tests.pump import HISTORY, assert_finds_only_the_fault, history_and_later, in_fault, pump

SENSORS = ["speed", "flow", "pressure", "oil"]


def findings_in(columns, **settings):
    history = read(history_and_later(columns)[0])
    return prepare(
        select(history, PrepareSettings()), PrepareSettings(**settings), ReadSettings()
    ).screen.findings


def error_code(columns, at):
    columns["pressure"][at : at + 200 : 7] = 32767


def spike(columns, at):
    columns["pressure"][[at, at + 90, at + 130]] = [41, -17, 60]


def outage(columns, at):
    for sensor in SENSORS:
        columns[sensor][at : at + 30] = 0


def frozen_feed(columns, at):
    for sensor in SENSORS:
        columns[sensor][at : at + 200] = columns[sensor][at]


def stuck_sensor(columns, at):
    columns["pressure"][at : at + 200] = 3.1


def leak(columns, at):
    columns["pressure"][at : at + 120] -= 0.9


DIRT = {
    error_code: ("error_codes", ["pressure"], 29),
    spike: ("spikes", ["pressure"], 3),
    outage: ("outages", [], 30),
    frozen_feed: ("frozen", [], 199),
    stuck_sensor: ("frozen", ["pressure"], 199),
    leak: ("faults", ["pressure"], 130),
}


@settings(max_examples=4)
@pytest.mark.parametrize("spoil", DIRT, ids=lambda spoil: spoil.__name__)
@given(at=st.integers(10, HISTORY - 220))
@pytest.mark.slow
def test_dirt_is_named_wherever_it_lies_and_a_small_fault_is_still_found(spoil, at):
    columns = pump()
    columns["pressure"] -= 0.3 * in_fault()
    spoil(columns, at)
    (finding,) = findings_in(columns)
    reason, sensors, rows = DIRT[spoil]
    assert (finding.reason, list(finding.sensors)) == (
        reason,
        sensors,
    ) and finding.rows == pytest.approx(rows, rel=0.1)
    assert abs(np.datetime64(finding.start) - columns["timestamp"][at]) <= np.timedelta64(8, "m")
    history, later = history_and_later(columns)
    assert_finds_only_the_fault(sensorgraph.fit(history), later, "pressure")


@pytest.mark.parametrize("seed", range(5))
def test_nothing_is_taken_from_a_clean_history(seed):
    assert findings_in(pump(seed=seed)) == []


def backwash(columns):
    rows = np.arange(4000) % 700 > 680
    columns["flow"][rows] -= 35
    columns["pressure"][rows] += 2


def nightly_stop(columns):
    for sensor in SENSORS:
        columns[sensor][np.arange(4000) % 600 > 500] = 0


def scheduled_job(columns):
    columns["oil"][::250] += 60


@pytest.mark.parametrize(
    "routine", [backwash, nightly_stop, scheduled_job], ids=lambda routine: routine.__name__
)
def test_a_rare_state_that_recurs_is_learned(routine):
    columns = pump()
    routine(columns)
    assert findings_in(columns) == []
    history, later = history_and_later(columns)
    scores = sensorgraph.fit(history).score(later)
    assert scores["alarm"].mean() < 0.03 and set(scores["status"][4:]) == {"ok"}


def test_settings_override_the_screening():
    columns = pump()
    outage(columns, 500)
    leak(columns, 1500)
    assert [finding.reason for finding in findings_in(columns)] == ["outages", "faults"]
    assert [finding.reason for finding in findings_in(columns, screen=["outages"])] == ["outages"]
    assert findings_in(columns, screen=False) == []
    accepted = findings_in(columns, accept=[("2025-03-02 00:30", "2025-03-02 03:30")])
    assert [finding.reason for finding in accepted] == ["outages"]


def test_without_times_findings_name_rows_of_the_whole_history():
    columns = pump()
    outage(columns, 500)
    frozen_feed(columns, 1500)
    del columns["timestamp"]
    assert [(finding.start, finding.end) for finding in findings_in(columns)] == [
        (500, 529),
        (1501, 1699),
    ]


def test_models_are_not_judged_on_the_dirt_in_the_holdout():
    columns = pump(HISTORY)
    outage(columns, 2500)
    error_code(columns, 2700)
    selection = select(read(pl.DataFrame(columns)), PrepareSettings())
    screen = prepare(selection, PrepareSettings(), ReadSettings()).screen
    holdout = hold_out(selection, 0.2, screen)[1]
    assert [finding.reason for finding in screen.findings] == ["outages", "error_codes"]
    assert (
        np.flatnonzero(holdout.labels).tolist() == list(range(100, 160))
        and np.nanmax(holdout.values) < 2000
    )


def test_a_coarse_feed_may_stand_still_for_as_long_as_it_did_in_history():
    columns = {
        name: column[np.arange(4000) // 12 * 12]
        for name, column in pump().items()
        if name in SENSORS
    }
    history, later = history_and_later(columns)
    model = sensorgraph.fit(history)
    assert findings_in(columns) == [] and "frozen" not in model.score(later)["status"]
    stream = model.stream()
    statuses = [stream.push(later[:1])["status"][0] for _ in range(40)]
    assert set(statuses[4:20]) == {"ok"} and set(statuses[25:]) == {"frozen"}
