"""A larger fault is never less visible."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sensorgraph
from sensorgraph.core.stretches import run_lengths
from sensorgraph.incidents.feedback import feedback_from
from sensorgraph.incidents.wording import summary

DAY = 144  # rows
ROW = pl.int_range(pl.len())
SENSORS = ["flow", "pressure", "current", "vibration"]


def machine(days, seed=0, slowed=False):
    """A pump whose speed wanders. Where it is `slowed`, the others follow in good order."""
    rows = np.arange(days * DAY)
    noise = np.random.default_rng(seed).normal(size=(5, len(rows)))
    speed = (1400 + 100 * np.sin(rows / 23) + 40 * np.sin(rows / 7)) * np.where(slowed, 0.5, 1)
    return pl.DataFrame(
        {
            "timestamp": np.datetime64("2025-03-01", "us") + rows * np.timedelta64(10, "m"),
            "speed": speed + 2 * noise[0],
            "flow": speed / 30 + 0.2 * noise[1],
            "pressure": (speed / 800) ** 2 + 0.03 * noise[2],
            "current": 4 + (speed / 700) ** 3 + 0.1 * noise[3],
            "vibration": speed / 1000 + 0.03 * noise[4],
        }
    )


@pytest.fixture(scope="module")
def models():
    history = machine(21)
    return {
        False: sensorgraph.fit(history),
        True: sensorgraph.fit(history, sensors={"speed": {"role": "input"}}),
    }


def is_covered(rows, incidents, since="raised"):
    times = rows["timestamp"].to_numpy()
    covered = np.zeros(len(rows), bool)
    for incident in incidents:
        last = times[-1] if incident["end"] is None else np.datetime64(incident["end"])
        covered |= (times >= np.datetime64(incident[since])) & (times <= last)
    return covered


@settings(max_examples=15)
@given(
    st.permutations(SENSORS),
    st.lists(st.sampled_from([-1, 1]), min_size=4, max_size=4),
    st.integers(2, 4),
    st.sampled_from([3, 30, 1000]),
    st.booleans(),
)
def test_a_larger_or_wider_lasting_fault_never_has_a_shorter_incident(
    models, sensors, signs, count, factor, names_inputs
):
    healthy = machine(12, seed=1)

    def open_rows(count, size):
        faults = [
            pl.col(name) + sign * size * healthy[name].std() * (ROW >= 2 * DAY)
            for name, sign in zip(sensors[:count], signs)
        ]
        rows = healthy.with_columns(faults)
        incidents = models[names_inputs].incidents(rows)
        return is_covered(rows, [incident for incident in incidents if not incident["problem"]])

    small = open_rows(1, 1.5)
    assert small[3 * DAY :].all()
    for larger in (
        open_rows(1, 1.5 * factor),
        open_rows(count, 1.5),
        open_rows(count, 1.5 * factor),
    ):
        assert larger[3 * DAY :].all()


def test_a_pump_at_half_speed_is_under_an_incident_for_the_whole_week_and_is_not_learned(models):
    days = np.arange(12 * DAY) / DAY
    rows = machine(12, seed=1, slowed=(days >= 2) & (days < 9))
    model = models[False]
    readings = model.read(rows)
    incidents = model.detect(readings).incidents
    assert is_covered(rows, [one.to_json() for one in incidents])[2 * DAY : 9 * DAY].all()
    assert all(incident.has_ended for incident in incidents)

    feedback = feedback_from(incidents, [], readings, withhold_unanswered=True)
    for sensor in model.sensors:
        periods = [one.period for one in feedback.withheld if sensor in one.sensors]
        assert readings.within([*periods, *feedback.unanswered])[2 * DAY : 9 * DAY].all(), sensor


def test_an_input_outside_the_training_data_is_reported_once_and_may_be_learned(models):
    days = np.arange(20 * DAY) / DAY
    rows = machine(20, seed=1, slowed=(days % 9 >= 2) & (days % 9 < 3))
    readings = models[True].read(rows)
    incidents = models[True].detect(readings).incidents
    (notice,) = [incident for incident in incidents if incident.problem == "unfamiliar"]
    assert summary(notice).startswith("speed left the range of the training data")
    feedback = feedback_from([notice], [], readings, withhold_unanswered=True)
    assert not (feedback.withheld or feedback.unanswered or feedback.verdicts)


def test_a_sustained_alarm_is_covered_by_an_incident():
    """A sensor jitters from row to row, which the detector sees, and which no average shows."""
    history = machine(21)
    model = sensorgraph.fit(
        history, calibration={"false_incidents": 0.001, "threshold": "quantile"}
    )
    during = ROW.is_between(DAY, 4 * DAY)
    rows = machine(6, seed=1).with_columns(pl.col("flow") + 0.6 * (ROW % 2 * 2 - 1) * during)
    is_sustained = run_lengths(model.score(rows)["alarm"].to_numpy()) >= 60
    assert is_sustained.sum() > DAY
    assert is_covered(rows, model.incidents(rows), "start")[is_sustained].all()
