import numpy as np
import polars as pl
import pytest

import sensorgraph
from sensorgraph.core.readings import Subset
from sensorgraph.report.sensor_figure import sensor_figure
from sensorgraph.scoring.sensors.course import course_of, sensors_needed
from sensorgraph.scoring.sensors.health import health_of
from tests.pump import pump

DAY = 144  # rows


@pytest.fixture(scope="module")
def wearing():
    """A model of 30 days of a pump, and 60 more days in which its flow wears by four scatters."""
    columns = pump(90 * DAY)
    columns["timestamp"] = np.datetime64("2025-03-01", "ms") + np.arange(90 * DAY) * np.timedelta64(
        10, "m"
    )
    columns["flow"][30 * DAY :] -= np.linspace(0, 0.8, 60 * DAY)
    columns["hours"] = np.cumsum(columns["speed"]).round()
    frame = pl.DataFrame(columns)
    return sensorgraph.fit(frame[: 30 * DAY]), frame[30 * DAY :]


@pytest.mark.parametrize("every", [1, 7])
def test_wear_leads_the_list_days_before_it_is_an_incident(wearing, every):
    model, later = wearing
    raised = np.datetime64(model.incidents(later)[0]["raised"])
    before = model.read(
        later.filter(pl.col("timestamp") < raised - np.timedelta64(3, "D"))[-28 * DAY :]
    )
    before = before.take(Subset(every=every).rows(len(before)))
    health = sorted(
        health_of(model.relation_model, 1, before, every), key=lambda one: -one.evidence
    )
    assert (health[0].sensor, health[0].evidence_of) == ("flow", "level") and 0.6 < health[
        0
    ].evidence < 1.1
    assert health[0].drift < -0.2 and health[0].daily_drift[0] > health[0].daily_drift[-2] + 0.1
    assert (
        max(
            one.evidence for one in health_of(model.relation_model, 1, model.read(later[: 5 * DAY]))
        )
        < 0.5
    )


def test_a_course_is_what_the_model_expects(wearing):
    model, later = wearing
    course = course_of(model.relation_model, "flow", model.read(later[:500]), [])
    expected = model.expected(later[:500]).filter(sensor="flow")
    assert course.present.expected[:, 0] == pytest.approx(expected["expected"].to_numpy(), rel=1e-4)
    assert (course.present.expected + course.present.usual_error)[:, 0] == pytest.approx(
        expected["high"].to_numpy(), rel=1e-4
    )


@pytest.mark.parametrize("sensor", ["flow", "hours"])
def test_a_thinned_course_shows_the_same_trend(wearing, sensor):
    model, later = wearing
    subset = Subset(sensors_needed(model.relation_model, sensor), every=7)
    preparation = model.preparation
    trends = []
    for rows, every in (
        (model.read(later), 1),
        (model.read(later[subset.rows(len(later))]).select(subset.sensors), 7),
    ):
        course = course_of(model.relation_model, sensor, rows, [], every)
        figure = sensor_figure(
            course, preparation.signals.only([sensor]), preparation.pace, timed=True
        )
        trends.append(
            np.array(figure["trend"]["drift"], float) / np.nanmean(course.present.observed)
        )
    assert trends[0] == pytest.approx(trends[1], abs=0.01)
    assert sensor != "flow" or trends[1][-5:].mean() * 46.7 == pytest.approx(-0.77, abs=0.1)


def test_an_error_code_and_a_gap_are_no_part_of_a_plot(wearing):
    model, later = wearing
    rows = pl.concat([later[:100], later[400:500]]).with_columns(
        oil=pl.when(pl.int_range(200) == 9).then(-9999).otherwise("oil")
    )
    course = course_of(model.relation_model, "oil", model.read(rows), [])
    observed = sensor_figure(
        course, model.preparation.signals.only(["oil"]), model.preparation.pace, True
    )["observed"]
    assert [row for row, value in enumerate(observed) if value is None] == [9, 100] and len(
        observed
    ) == 201


def test_a_replaced_parts_trend_begins_with_the_days_before(wearing):
    model, later = wearing
    replaced = later[: 10 * DAY].with_columns(
        pl.col("pressure") + 0.5 * (pl.int_range(10 * DAY) >= 5 * DAY)
    )
    [incident] = model.incidents(replaced)
    changes = [
        point["observed"] - point["expected"]
        for point in incident["trend"]
        if point["sensor"] == "pressure"
    ]
    assert len(changes) == 10 and max(map(abs, changes[:5])) < 0.1 < 0.4 < min(changes[5:])
