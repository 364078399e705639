"""What `Model.incidents` tells a person."""

from itertools import pairwise

import numpy as np
import polars as pl
import pytest

import sensorgraph
from sensorgraph.evaluation.incident_metrics import finders, incident_metrics
from sensorgraph.incidents.wording import summary
from sensorgraph.simulation.plant import DAY, simulate
from sensorgraph.simulation.settings import SimulationSettings

ROW = pl.int_range(pl.len())


@pytest.fixture(scope="module")
def healthy():
    plant = simulate(SimulationSettings(seed=5, history_days=14, test_days=30), faulty=False)
    return plant.history.to_frame(), plant.test.to_frame().drop("label")


@pytest.fixture(scope="module")
def model(healthy):
    return sensorgraph.fit(healthy[0])


@pytest.fixture
def week(healthy):
    return healthy[1][: 7 * DAY]


def during(first, end):
    return ROW.is_between(first, end - 1)


def row_of(moment, frame):
    return int(frame["timestamp"].search_sorted(np.datetime64(moment, "us").item()))


def causes(incidents):
    return [
        (one["problem"] or one["kind"], *[entry["sensor"] for entry in one["sensors"][:1]])
        for one in incidents
    ]


def test_a_healthy_month_has_many_events_and_hardly_an_incident(model, healthy):
    assert len(model.explain(healthy[1])) > 20 and len(model.incidents(healthy[1])) <= 1


def test_each_fault_is_told_once(plant, fitted):
    incidents, test = fitted("fusion").detect(plant.test).incidents, plant.test
    metrics = incident_metrics(incidents, test.clock, test.labels, test.interval)
    assert (
        metrics["faults_found"] >= 12 / 14
        and metrics["false_incidents"] == 0
        and metrics["incident_delay_rows"] < 20
    )
    # A stuck meter is told as such, and so is the pressure that its controller then lets fall.
    for is_data in (False, True):
        alike = [one for one in incidents if (one.kind == "data") == is_data]
        assert finders(alike, test.clock, test.labels).sum(0).max() == 1
    assert all(one.start <= one.raised <= one.seen and one.verdict is None for one in incidents)


def test_chatter_and_repeats_are_one_incident_and_another_cause_is_not(model, week):
    loose = (ROW % 200 < 5) & during(2000, 3500)
    rows = week.with_columns(
        pl.col("IT101") + 3 * loose, pl.col("PIT301") + 0.5 * during(3650, 3700)
    )
    assert sum(event["sensors"][0]["sensor"] == "IT101" for event in model.explain(rows)) >= 8
    first, second = model.incidents(rows)
    assert causes([first, second]) == [("sudden", "IT101"), ("sudden", "PIT301")]
    assert row_of(first["raised"], rows) == 2000 and 3404 <= row_of(first["end"], rows) < 3500
    assert first["sensors"][0]["observed"] - first["sensors"][0]["expected"] == pytest.approx(
        3, abs=0.5
    )


def test_a_lasting_shift_stays_open_and_hides_no_other_fault(model, week):
    rows = week.with_columns(
        pl.col("IT201") * (1 - 0.12 * (ROW >= 1000)) + 12 * during(8000, 8060),
        pl.col("AIT201") + 0.1 * during(5000, 5060),
    )
    lasting, *others = model.incidents(rows)
    assert causes([lasting, *others]) == [
        ("lasting", "IT201"),
        ("sudden", "AIT201"),
        ("sudden", "IT201"),
    ]
    assert lasting["end"] is None and row_of(lasting["raised"], rows) <= 1030
    assert [
        point["observed"] / point["expected"] for point in lasting["trend"][1:5]
    ] == pytest.approx([0.88] * 4, abs=0.025)
    scores = model.score(rows)[1030:]
    assert (scores["alarm"] | (scores["status"] == "shifted")).mean() > 0.99


def test_a_repair_ends_it_and_is_no_news(model, week):
    rows = week.with_columns(pl.col("IT201") * (1 - 0.12 * during(1000, 5000)))
    (incident,) = model.incidents(rows)
    assert incident["kind"] == "lasting" and row_of(incident["end"], rows) == pytest.approx(
        5000, abs=30
    )
    assert incident["sensors"][0]["observed"] / incident["sensors"][0]["expected"] == pytest.approx(
        0.88, abs=0.02
    )
    assert set(model.score(rows)["status"][5000 + DAY :]) == {"ok"}


@pytest.mark.parametrize("sensor", ["IT101", "DPIT201", "FIT101"])
def test_wear_is_one_incident_that_is_raised_early_and_traced_back(model, healthy, sensor):
    rows = healthy[1].with_columns(
        pl.col(sensor) * (1 + 0.2 * (ROW - 5 * DAY).clip(0) / (35 * DAY))
    )
    (wear,) = model.incidents(rows)
    assert (wear["kind"], wear["sensors"][0]["sensor"], wear["end"]) == ("lasting", sensor, None)
    assert (
        0.2 * (row_of(wear["raised"], rows) / DAY - 5) / 35 < 0.08
        and 3 < row_of(wear["start"], rows) / DAY < 8
    )
    rise = [
        point["observed"] / point["expected"] - 1
        for point in wear["trend"]
        if point["sensor"] == sensor
    ]
    assert rise[0] < 0.03 and rise[-1] == pytest.approx(0.14, abs=0.02)
    scores = model.score(rows)[row_of(wear["raised"], rows) + 1 :]
    assert (scores["alarm"] | (scores["status"] == "shifted")).mean() > 0.99


def test_a_sensor_that_grows_noisy_for_good_is_one_lasting_incident(model, week):
    noise = pl.Series(np.random.default_rng(0).normal(0, 1, len(week)))
    assert causes(model.incidents(week.with_columns(pl.col("IT101") + noise * (ROW > 2000)))) == [
        ("lasting", "IT101")
    ]


def failing_feed(week):
    sensors = pl.col(pl.Float32)
    rows = week.with_columns(pl.when(~during(1001, 1300)).then(sensors).forward_fill().name.keep())
    rows = rows.with_columns(
        pl.when(~during(3000, 3400)).then(pl.col("AIT301", "P201")).name.keep(),
        pl.when(during(7000, 7003)).then(1e7).otherwise("PIT101").alias("PIT101"),
    )
    return rows.with_columns(pl.when(ROW < 9900).then(sensors).name.keep()).filter(
        ~during(5000, 5500)
    )


def test_a_failing_feed_is_told_as_such(model, week):
    found = model.incidents(failing_feed(week))
    assert causes(found) == [
        ("frozen",),
        ("dead", "P201"),
        ("silent",),
        ("garbled", "PIT101"),
        ("silent",),
    ]
    assert {one["kind"] for one in found} == {"data"} and len(found[1]["sensors"]) == 2
    assert [row_of(one["start"], week) for one in found] == pytest.approx(
        [1000, 3000, 5000, 7000, 9900], abs=5
    )
    assert [one["end"] is None for one in found] == [False] * 4 + [True]


def test_a_plant_that_stops_every_night_has_not_fallen_silent(healthy):
    history, later = (frame.filter(pl.col("timestamp").dt.hour() >= 6) for frame in healthy)
    model, week = sensorgraph.fit(history), later[:7000]
    assert model.incidents(week) == [] and causes(
        model.incidents(week.filter(~during(3300, 4300)))
    ) == [("silent",)]


@pytest.mark.parametrize("seed", range(3))
def test_chunks_change_no_incident(model, healthy, seed):
    cuts = np.random.default_rng(seed).integers(0, 7 * DAY - 500, 5 ** (seed + 1)).tolist()
    week = healthy[1][: 7 * DAY].with_columns(
        pl.col("IT201") * (1 - 0.12 * (ROW >= 1800)), pl.col("FIT101") + 9 * during(6000, 6070)
    )
    rows, stream, statuses = failing_feed(week), model.stream(), []
    edges = sorted({0, *cuts, 1010, 1011, 1012, 5501, len(rows)})
    for first, end in pairwise(edges):
        statuses += stream.push(rows[first:end])["status"].to_list()

    def outline(incidents):
        return [
            [one[key] for key in ("id", "kind", "start", "raised", "end")] for one in incidents
        ], causes(incidents)

    assert (
        outline(stream.incidents) == outline(model.incidents(rows)) and len(stream.incidents) == 7
    )
    assert statuses == model.score(rows)["status"].to_list()


def test_the_budget_sets_the_threshold_and_a_short_history_promises_nothing(healthy):
    models = [
        sensorgraph.fit(healthy[0], calibration={"false_incidents": budget}) for budget in (1, 100)
    ]
    strict, lax = (len(model.incidents(healthy[1])) for model in models)
    assert strict <= 1 and 3 < lax <= 100
    assert (
        "too short to promise 1 false incident a month" in models[0].calibration.budget_warning()
        and models[1].calibration.budget_warning() is None
    )


def test_rows_without_times_and_a_saved_model_give_the_same(healthy, week, tmp_path):
    sensorgraph.fit(healthy[0].drop("timestamp")).save(tmp_path)
    rows = week.drop("timestamp").with_columns(pl.col("IT101") + 2 * (ROW >= 3000))
    (incident,) = sensorgraph.load(tmp_path).incidents(rows)
    assert (incident["kind"], incident["raised"], incident["end"]) == ("lasting", 3000, None)


def test_an_error_code_is_told_apart_from_a_fault_beside_it(model, week):
    rows = week.with_columns(
        pl.col("IT101") + 3 * during(2000, 2100),
        pl.when(ROW == 2030).then(-9999).otherwise("PIT301").alias("PIT301"),
    )
    fault, garbled = model.detect(model.read(rows)).incidents
    assert (fault.kind, fault.main_sensors) == ("sudden", ["IT101"])
    assert (garbled.kind, summary(garbled)) == (
        "data",
        "PIT301 read -9999, which is no measurement",
    )
    assert model.score(rows)["status"][2030] == "missing: PIT301"


def test_a_seized_sensor_is_one_data_incident_though_the_logger_once_stalled(healthy, week):
    stalled = healthy[0].with_columns(
        pl.when(~during(900, 906)).then(pl.col(pl.Float32)).forward_fill().name.keep()
    )
    rows = week.with_columns(pl.when(~during(2000, 8000)).then("FIT201").forward_fill())
    (incident,) = sensorgraph.fit(stalled).incidents(rows)
    assert causes([incident]) == [("stuck", "FIT201")] and incident["sensors"][0][
        "observed"
    ] == pytest.approx(rows["FIT201"][3000])
    assert [row_of(incident[key], rows) for key in ("start", "end")] == [1999, 7999]


def test_a_later_cause_is_a_second_incident_and_is_not_written_into_the_first(model, week):
    first_alone = week.with_columns(pl.col("IT101") + 3 * (ROW >= 2000))
    rows = first_alone.with_columns(pl.col("PIT301") * (1 + 0.3 * (ROW >= 2090)))
    first, second = model.incidents(rows)
    assert causes([first, second]) == [("lasting", "IT101"), ("lasting", "PIT301")]
    assert row_of(second["raised"], rows) == 2090 and second["first_sensor"] == "PIT301"
    (alone,) = model.incidents(first_alone)
    assert [(one["sensor"], one["share"]) for one in first["sensors"]] == [
        (one["sensor"], one["share"]) for one in alone["sensors"]
    ]


def test_a_source_that_arrives_coarsely_rounded_is_no_fault_of_the_machine(model, week):
    rows = week.with_columns((pl.col("P101") / 10).round() * 10, pl.col("DPIT201").round(1))
    assert [incident for incident in model.incidents(rows) if incident["kind"] != "data"] == []


def test_wear_that_shows_in_another_sensors_fault_is_told_under_its_own_name(model, healthy):
    wear = pl.col("IT101") * (1 + 0.2 * (ROW - 5 * DAY).clip(0) / (35 * DAY))
    rows = healthy[1][: 16 * DAY].with_columns(wear)
    raised = row_of(model.incidents(rows)[0]["raised"], rows)
    jolt = during(raised - 200, raised - 170)
    found = model.incidents(
        rows.with_columns(pl.col("PIT301") + 0.6 * jolt, pl.col("IT101") + 1.2 * jolt)
    )
    assert sorted(causes(found)) == [("lasting", "IT101"), ("sudden", "PIT301")]


def test_durations_are_in_real_time(healthy):
    history, later = (frame.gather_every(60) for frame in healthy)
    rows = later.with_columns(pl.col("IT201") * (1 - 0.12 * during(100, 172)))
    (incident,) = [
        one
        for one in sensorgraph.fit(history).incidents(rows)
        if one["sensors"][0]["sensor"] == "IT201"
    ]
    assert incident["kind"] == "lasting" and row_of(incident["raised"], rows) < 112
    assert row_of(incident["end"], rows) == pytest.approx(171, abs=6)
    assert len(incident["trend"]) == 4 + 4  # the days before it, and its own
