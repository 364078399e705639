"""One cause gives one incident, led by the right sensor."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import sensorgraph
from sensorgraph.calibration.settings import CalibrationSettings
from sensorgraph.core.training.settings import TrainSettings
from sensorgraph.detectors.settings import DetectorSettings
from sensorgraph.incidents.feedback import feedback_from
from sensorgraph.incidents.incident import Verdict
from sensorgraph.incidents.wording import summary
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.scoring.model import Model
from sensorgraph.signals.settings import PrepareSettings
from sensorgraph.training_data.prepare import prepare
from sensorgraph.training_data.selection import select
from sensorgraph.validation.grades import inspect_history
from tests.motor import DAY, HOUR_OF_DAY, ROW, day_of, during, fit_motor, later, motor
from tests.restoring import assert_restarts_change_nothing


@pytest.fixture(scope="module")
def model():
    return fit_motor()


def detect(model, rows):
    return model.detect(model.read(rows)).incidents


def from_day(day, days, factor):
    return np.where(np.arange(days * DAY) >= day * DAY, factor, 1)


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("factor", [1.2, 0.9])
def test_a_current_that_changes_the_winding_is_one_incident_on_the_current(model, factor, seed):
    (incident,) = detect(model, later(7, seed, current=from_day(2, 7, factor)))
    assert incident.sensors[0].sensor == "current"
    assert incident.is_open
    assert set(incident.affected) <= {"current", "winding"}


def retrained(history, incidents):
    feedback = feedback_from(incidents, [], history, withhold_unanswered=True)
    settings = PrepareSettings()
    prepared = prepare(select(history, settings, feedback), settings, ReadSettings())
    relations = prepared.learn_relations().model
    detector = DetectorSettings.resolve("fusion", {}, TrainSettings())
    return Model.trained_on(prepared, relations, detector, CalibrationSettings())


def answered(incident, answer):
    verdict = Verdict("2025-05-01T00:00:00", answer, scope=incident.as_shown())
    return replace(incident, interval=600_000_000, verdicts=(verdict,))


def test_accepting_a_motor_that_draws_less_covers_its_cooler_winding(model):
    rows = later(14, current=from_day(2, 14, 0.85))
    (change,) = detect(model, rows[: 7 * DAY])
    history = model.read(pl.concat([motor(21, seed=0), rows[: 7 * DAY]]))
    assert retrained(history, [answered(change, "normal")]).incidents(rows[7 * DAY :]) == []


def test_a_model_that_has_learned_a_dismissal_reports_only_what_is_unlike_it(model):
    def with_blip(size):
        return later(4).with_columns(pl.col("flow") + size * during(2, 2.02))

    (blip,) = detect(model, with_blip(4))
    history = model.read(pl.concat([motor(21, seed=0), with_blip(4)]))
    learned = retrained(history, [answered(blip, "dismiss")])
    assert [len(learned.incidents(with_blip(size))) for size in (4, 12, -4)] == [0, 1, 1]


@pytest.mark.parametrize("hours", [(6,), (6, 7, 8)])
def test_a_fault_that_shows_each_morning_is_one_open_incident_that_counts_them(model, hours):
    rows = later(8).with_columns(
        pl.col("vibration") + 0.5 * (HOUR_OF_DAY.is_in(hours) & (ROW > 2 * DAY))
    )
    (incident,) = assert_restarts_change_nothing(model, rows)
    assert (incident.sensors[0].sensor, incident.occurrences) == ("vibration", 6)
    assert incident.is_open
    assert incident.sensors[0].change == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_a_loose_contact_is_one_incident(model, seed):
    random = np.random.default_rng(seed)
    dips = random.uniform(1.5, 3, 9 * DAY) * (random.random(9 * DAY) < 0.03)
    (incident,) = detect(
        model, later(9, seed + 1).with_columns(pl.col("flow") - pl.Series(dips) * (ROW > DAY))
    )
    assert incident.sensors[0].sensor == "flow"
    assert day_of(incident.raised) < 3
    assert incident.occurrences > 5


@pytest.mark.parametrize(("day", "size"), [(2, -3), (2, 15), (4.5, 3)])
def test_a_new_fault_does_not_reopen_an_incident_that_has_ended(model, day, size):
    first_alone = later(8).with_columns(pl.col("flow") + 3 * during(1, 1.1))
    first, second = detect(model, first_alone.with_columns(pl.col("flow") + size * during(day, 8)))
    assert [first] == detect(model, first_alone)
    assert second.kind == "lasting"
    assert second.sensors[0].change == pytest.approx(size, rel=0.1)


def test_an_event_that_the_history_often_had_at_irregular_hours_is_normal():
    def with_restarts(rows, count, seed):
        starts = np.random.default_rng(seed).choice(len(rows) // 50, count, replace=False) * 50
        dip = pl.Series(
            np.convolve(np.isin(np.arange(len(rows)), starts), [1, 0.5, 0.2])[: len(rows)]
        )
        return rows.with_columns(pl.col("flow") - 6 * dip, pl.col("vibration") + dip)

    model = sensorgraph.fit(with_restarts(motor(28, seed=0), 12, seed=0))
    rows = with_restarts(motor(14, seed=1, first_day=28), 6, seed=1)
    assert model.incidents(rows) == []
    (fault,) = model.incidents(rows.with_columns(pl.col("current") + 2 * during(5, 5.05)))
    assert fault["sensors"][0]["sensor"] == "current"


def test_a_new_state_is_named_and_leads_what_follows_from_it():
    def with_mode(rows):
        return rows.with_columns(
            mode=pl.when(pl.col("load") > 60).then(pl.lit("high")).otherwise(pl.lit("low"))
        )

    model = sensorgraph.fit(with_mode(motor(21, seed=0)))
    tripped = during(1, 1.5)
    rows = with_mode(later(3)).with_columns(
        pl.when(tripped).then(pl.lit("TRIPPED")).otherwise("mode").alias("mode"),
        pl.col("flow") * ~tripped,
    )
    (incident,) = assert_restarts_change_nothing(model, rows)
    assert summary(incident) == "mode was TRIPPED, which it never was in the history; also flow"
    assert not model.score(rows)["status"].str.contains("missing").any()


@pytest.mark.parametrize("turn", [360, 2 * np.pi])
def test_an_angle_that_passes_north_is_off_in_the_right_direction(turn):
    def with_angles(rows, seed, offset=0):
        noise = np.random.default_rng(seed).normal(size=(2, len(rows)))
        bearing = (
            350 + 200 * np.sin(np.arange(len(rows)) / 300) if seed == 0 else 350 + 0 * noise[0]
        )
        return rows.with_columns(
            wind_direction=pl.Series((bearing + noise[0]) % 360 * turn / 360),
            yaw=(pl.Series(bearing + noise[1]) + offset) % 360 * turn / 360,
        )

    sensors = {"yaw": {"direction": "up"}, "wind_direction": {"role": "input"}}
    kinds = {"kinds": {"yaw": "angle", "wind_direction": "angle"}}
    model = sensorgraph.fit(with_angles(motor(21, seed=0), 0), sensors=sensors, prepare=kinds)
    (incident,) = detect(model, with_angles(later(3), 1, 20 * (ROW > DAY)))
    assert incident.sensors[0].change == pytest.approx(20 * turn / 360, rel=0.15)


def test_a_sensor_that_rests_beside_its_usual_rest_or_beyond_its_range_is_not_stuck():
    def with_valve(rows):
        return rows.with_columns(valve=((pl.col("load") - 58) * 3).clip(0))

    model = sensorgraph.fit(with_valve(motor(21, seed=0)))
    rows = with_valve(later(4))

    def problems(valve):
        return {incident["problem"] for incident in model.incidents(rows.with_columns(valve=valve))}

    def held_at(value):
        return pl.when(during(1, 2)).then(value).otherwise("valve")

    assert "stuck" not in problems(pl.col("valve") + 1.5) | problems(held_at(150))
    assert "stuck" in problems(held_at(30))


@pytest.mark.parametrize(("value", "jitter"), [(-273.2, 0), (-127, 0), (-400, 1), (850, 0)])
def test_impossible_values_are_not_learned_and_lower_the_grade(value, jitter):
    is_broken = during(3, 3.2) | during(7.5, 7.7) | during(9, 9.3) | during(17, 17.2)
    reading = value + jitter * pl.Series(np.random.default_rng(0).normal(size=21 * DAY))
    history = motor(21, seed=0).with_columns(
        winding=pl.when(is_broken).then(reading).otherwise("winding")
    )
    model = sensorgraph.fit(history)
    (fault,) = model.incidents(later(4).with_columns(pl.col("winding") + 3 * during(1, 3)))
    assert fault["sensors"][0]["sensor"] == "winding"
    grades = inspect_history(model.read(history))["grade"]
    assert (grades["winding"], grades["current"]) == ("check", "good")
