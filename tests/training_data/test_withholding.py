"""What a model learns while some of its sensors are under an incident."""

import re
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sensorgraph
from sensorgraph.core.training.settings import TrainSettings
from sensorgraph.incidents import transitions
from sensorgraph.incidents.feedback import feedback_from
from sensorgraph.incidents.incident import Incident, SensorEvidence, TrendPoint, Verdict
from sensorgraph.reading.read import read
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.relations.fitting import Training
from sensorgraph.signals.settings import PrepareSettings
from sensorgraph.training_data.feedback import TrainingFeedback, Withheld
from sensorgraph.training_data.imputation import completed
from sensorgraph.training_data.prepare import prepare
from sensorgraph.training_data.selection import select

DAY = 144  # rows


def fan(days, speeds=(40, 100), seed=0):
    """Its power grows with the cube of its speed, which sweeps between two `speeds` each day or
    so.
    """
    random, rows = np.random.default_rng(seed), np.arange(days * DAY)
    low, high = (np.broadcast_to(limit, days).repeat(DAY) for limit in speeds)
    speed = low + (high - low) * (1 + np.sin(rows / 19)) / 2
    true = {"speed": speed, "power": speed**3 / 1e4, "flow": 2 * speed, "pressure": speed**2 / 100}
    columns = {name: values + 0.3 * random.normal(size=len(rows)) for name, values in true.items()}
    return read(
        pl.DataFrame(
            {
                "timestamp": np.datetime64("2025-01-01", "ms") + rows * np.timedelta64(10, "m"),
                **columns,
            }
        )
    )


def spoiled(rows, sensor, change, first=0, end=None):
    values = rows.values.copy()
    values[first:end, rows.sensors.index(sensor)] += change
    return replace(rows, values=values)


def prepared(rows, feedback=TrainingFeedback(), references=(), preset="cpu", **given):
    """Return the prepared rows, and the relations that are learned from them."""
    preparing = PrepareSettings(screen=False, habits=False, **given)
    found = prepare(select(rows, preparing, feedback), preparing, ReadSettings())
    training = Training(TrainSettings(preset=preset))
    return found, found.learn_relations(training=training, references=references).model


def learned(*arguments, **keywords):
    return prepared(*arguments, **keywords)[1]


def as_detectors_see(rows, feedback):
    found, relations = prepared(rows, feedback, preset="quick")
    return found.preparation.scaler.unscale(completed(found.history, relations).values)


def bias(expectation, healthy, sensor):
    """How far what it expects of a sensor lies from some healthy rows."""
    errors = (
        expectation.network.predict(healthy.values, healthy.values[:, :0]).expected - healthy.values
    )
    return float(np.median(errors[:, healthy.sensors.index(sensor)]))


def test_a_withheld_sensor_keeps_its_curve_while_the_others_learn_a_new_load():
    rows = spoiled(fan(60, (40, np.where(np.arange(60) < 30, 100, 130))), "power", -8, 20 * DAY)
    period = rows.moment(rows.clock[20 * DAY]), rows.moment(rows.clock[-1])
    for look_back in (None, "14d"):
        found = learned(
            rows,
            TrainingFeedback(withheld=[Withheld(period, ["power"], False)]),
            look_back=look_back,
        )
        expectation = found.expectation
        assert found.preparation.period[1] == period[1]
        assert all(abs(bias(expectation, fan(3, seed=1), sensor)) < 0.15 for sensor in rows.sensors)
        assert abs(bias(expectation, fan(3, (115, 128), seed=1), "pressure")) < 4  # of 150


@pytest.mark.parametrize(
    ("problem", "length", "is_learned"),
    [("stuck", 20, False), ("stuck", 2 * DAY, True), ("garbled", 20, True)],
)
def test_what_the_others_read_while_a_sensor_was_briefly_stuck_is_not_learned(
    problem, length, is_learned
):
    # as a controller may make it
    rows = spoiled(fan(20), "pressure", 1000, 9 * DAY, 9 * DAY + length)
    start, seen = (rows.moment(tick) for tick in rows.clock[[9 * DAY, 9 * DAY + length]])
    incident = Incident(
        **{"id": "a", "kind": "data", "problem": problem, "interval": rows.interval},
        **{"start": start, "raised": start, "seen": seen},
        sensors=(SensorEvidence("flow", "measurement", 1),),
    )
    values = as_detectors_see(
        rows, feedback_from([transitions.end(incident)], [], rows, withhold_unanswered=True)
    )
    assert (values[:, rows.sensors.index("pressure")].max() > 500) == is_learned


faults = st.tuples(
    st.sampled_from(["power", "flow", "pressure"]),
    st.integers(4 * DAY, 17 * DAY),
    st.sampled_from([20, 2 * DAY, 20 * DAY]),
    st.lists(st.sampled_from(["fault", "normal", "dismiss"]), max_size=2),
)


@settings(max_examples=15)
@given(st.lists(faults, min_size=1, max_size=3, unique_by=lambda fault: fault[0]))
def test_no_faulty_reading_is_learned_unless_the_last_verdict_on_its_own_incident_allows_it(faults):
    rows, incidents = fan(20), []
    for sensor, first, length, answers in faults:
        rows, last = (
            spoiled(rows, sensor, 1000, first, first + length),
            min(first + length, len(rows)) - 1,
        )
        start, seen = (rows.moment(tick) for tick in rows.clock[[first, last]])
        incident = Incident(
            id=sensor,
            kind="lasting" if length > DAY else "sudden",
            **{"start": start, "raised": start, "seen": seen, "interval": rows.interval},
            sensors=(SensorEvidence(sensor, "measurement", 1),),
            verdicts=tuple(
                Verdict(f"2025-02-0{day + 1}", answer) for day, answer in enumerate(answers)
            ),
        )
        incidents.append(transitions.end(incident) if last < len(rows) - 1 else incident)
    incidents.sort(key=lambda incident: incident.start)
    values = as_detectors_see(rows, feedback_from(incidents, [], rows, withhold_unanswered=True))
    for incident in incidents:
        if incident.verdict in (None, "fault"):
            assert values[:, rows.sensors.index(incident.id)].max() < 500


@pytest.mark.slow
def test_the_reference_grows_into_new_loads_and_does_not_follow_wear_at_the_old_ones():
    highest = np.where(np.arange(84) < 28, 80, 120)
    rows, references = fan(84, (40, highest)), []
    rows = spoiled(rows, "pressure", 3 * np.linspace(-0.2, 1, len(rows)).clip(0))
    for days in range(14, 85, 14):
        found = learned(rows.take(slice(days * DAY)), references=references[-1:], preset="quick")
        references.append(found.reference)
    first = references[0]
    last = references[-1]
    high = fan(3, (100, 118), 1)
    old = fan(3, (45, 75), 1)
    assert last.days == 84 and abs(bias(first.expectation, high, "power")) > 10 > 1 > abs(
        bias(last.expectation, high, "power")
    )
    assert (
        abs(bias(last.expectation, old, "pressure"))
        < 0.25
        < 0.6
        < abs(bias(found.expectation, old, "pressure"))
    )


@pytest.mark.slow
def test_the_reference_learns_a_season_that_went_by_itself_and_still_no_wear():
    rows, references = fan(126), []
    days = np.arange(len(rows)) / DAY
    rows = spoiled(
        rows, "pressure", np.where((days > 21) & (days < 63), 0.6, 0) - ((days - 84) / 14).clip(0)
    )
    for end in range(14, 127, 14):
        found = learned(rows.take(slice(end * DAY)), references=references[-1:], preset="quick")
        references.append(found.reference)
    during, after = (
        bias(references[turn].expectation, fan(3, seed=1), "pressure") for turn in (3, 5)
    )
    assert (
        abs(during) < 0.1 < after
        and bias(references[-1].expectation, fan(3, seed=1), "pressure") > 0
    )


def range_in(sentence):
    return tuple(map(float, re.search(r"speed from (\S+) to (-?[\d.]*\d)", sentence).groups()))


def test_a_model_says_which_seasons_and_loads_it_has_not_met():
    frame = fan(75).to_frame().filter(pl.col("timestamp").dt.month() != 2)
    seasons, loads = sensorgraph.fit(
        frame, sensors={"speed": {"role": "input", "unit": "Hz"}}
    ).coverage
    assert "not met February, or April to December." in seasons
    low, high = np.quantile(frame["speed"], [0.001, 0.999])
    assert f"speed from {low:.4g} to {high:.4g} Hz." in loads
    assert len(sensorgraph.fit(frame.drop("timestamp")).coverage) == 1


def test_a_few_wild_readings_are_no_load_that_a_model_has_met():
    frame = fan(75).to_frame()
    wild = frame.with_columns(frame["speed"].scatter([500, 501], -273.2))
    model = sensorgraph.fit(wild, sensors={"speed": {"role": "input"}}, prepare={"screen": False})
    assert range_in(model.coverage[-1])[0] > 0


def test_an_accepted_change_whose_size_varies_from_day_to_day_is_learned_from_hourly_rows():
    rows = spoiled(fan(40), "power", -8, 20 * DAY).take(slice(None, None, 6))
    start, *days = (
        rows.moment(tick) for tick in [rows.clock[20 * 24], *rows.clock[21 * 24 - 1 :: 24]]
    )
    incident = Incident(
        id="a",
        kind="lasting",
        **{"start": start, "raised": start, "seen": days[-1], "interval": rows.interval},
        sensors=(SensorEvidence("power", "measurement", 1),),
        trend=tuple(
            TrendPoint("power", day, 50.0, 41.0 + 2 * (number % 2))
            for number, day in enumerate(days)
        ),
        verdicts=(Verdict("2025-03-01", "normal"),),
    )
    found = learned(rows, feedback_from([incident], [], rows, withhold_unanswered=True))
    assert found.preparation.learned_verdicts == {"a": "normal"}
    assert bias(found.expectation, fan(3, seed=1), "power") == pytest.approx(-8, abs=0.5)


@pytest.mark.slow
def test_a_reference_that_grows_often_does_not_creep_on_a_skewed_sensor():
    rows, references = fan(84), []
    rows = spoiled(rows, "pressure", np.random.default_rng(1).exponential(2, len(rows)))
    for end in range(14, 85, 7):
        found = learned(rows.take(slice(end * DAY)), references=references[-1:], preset="quick")
        references.append(found.reference)
    first, last = (
        bias(references[turn].expectation, fan(3, seed=1), "pressure") for turn in (0, -1)
    )
    assert references[-1].days > 70 and abs(last - first) < 0.3
