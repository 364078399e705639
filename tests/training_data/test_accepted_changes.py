"""What a model learns from a change that a person has called normal."""

from dataclasses import replace

import numpy as np
import pytest

from sensorgraph.incidents.review import with_reference
from sensorgraph.training_data.feedback import AcceptedChange, TrainingFeedback, Withheld
from tests.training_data.test_withholding import DAY, as_detectors_see, bias, fan, learned, spoiled


def day(rows, number):
    return rows.moment(rows.clock[0] + number * DAY * rows.interval)


def accepting(rows, *changes, **more):
    """Each change is a sensor and a day."""
    named = {f"{sensor}{at}": (day(rows, at), [sensor]) for sensor, at in changes}
    return TrainingFeedback(
        changes=[
            AcceptedChange(name, start, start, sensors) for name, (start, sensors) in named.items()
        ],
        verdicts=dict.fromkeys(named, "normal"),
        moving_the_reference={name: sensors for name, (_, sensors) in named.items()},
        **more,
    )


def column(rows, sensor):
    return rows.values[:, rows.sensors.index(sensor)]


def scaled(rows, sensor, factor, first=0):
    return spoiled(rows, sensor, (factor - 1) * column(rows, sensor)[first:], first)


def test_the_loads_from_before_a_change_are_not_forgotten():
    rows = scaled(fan(70, (40, np.where(np.arange(70) < 20, 130, 100))), "power", 0.8, 40 * DAY)
    expectation = learned(rows, accepting(rows, ("power", 40))).expectation
    high = scaled(fan(3, (115, 128), seed=1), "power", 0.8)
    # of 150 each
    assert (
        abs(bias(expectation, high, "pressure")) < 1.5 and abs(bias(expectation, high, "power")) < 3
    )


def test_accepting_one_sensor_leaves_anothers_fault_and_wear_unlearned():
    healthy = fan(60)
    first = learned(healthy.take(slice(14 * DAY))).reference
    # nobody has been told
    rows = spoiled(healthy, "pressure", 3 * np.linspace(-0.3, 1, len(healthy)).clip(0))
    rows = scaled(spoiled(rows, "flow", 10, 30 * DAY), "power", 0.8, 45 * DAY)
    withheld = [Withheld((day(rows, 30), day(rows, 60)), ["flow"], False)]
    found = learned(rows, accepting(rows, ("power", 45), withheld=withheld), references=[first])
    now = scaled(fan(3, seed=1), "power", 0.8)
    off = {sensor: abs(bias(found.reference.expectation, now, sensor)) for sensor in rows.sensors}
    assert off["flow"] < 0.4 and off["pressure"] < 0.4 and off["power"] < 1
    assert (
        abs(bias(found.expectation, now, "flow")) < 0.5 < bias(found.expectation, now, "pressure")
    )


def test_a_change_of_any_shape_is_learned():
    def bent(rows, first=0):
        return spoiled(rows, "power", 6 * np.sin(column(rows, "speed")[first:] / 8), first)

    rows = bent(fan(60), 50 * DAY)
    expectation = learned(rows, accepting(rows, ("power", 50))).expectation
    for speeds in ((45, 50), (60, 65), (85, 90)):
        assert abs(bias(expectation, bent(fan(2, speeds, seed=1)), "power")) < 0.5


@pytest.mark.parametrize(("before", "after"), [(0, 3), (3, 0)])
def test_a_change_of_noise_is_learned(before, after):
    rows = fan(50)
    sizes = np.where(np.arange(len(rows)) < 45 * DAY, before, after)
    rows = spoiled(rows, "flow", sizes * np.random.default_rng(2).normal(size=len(rows)))
    network = learned(rows, accepting(rows, ("flow", 45))).expectation.network
    scatter = np.median(
        network.predict(fan(1, seed=1).values, np.empty((DAY, 0))).std[
            :, rows.sensors.index("flow")
        ]
    )
    assert 2.4 < scatter < 3.6 if after else scatter < 1


@pytest.mark.slow
def test_changes_follow_one_another():
    changes = [("power", 15), ("flow", 20), ("power", 30)]
    rows, now = fan(40), fan(3, seed=1)
    for sensor, at in changes:
        rows, now = scaled(rows, sensor, 0.9, at * DAY), scaled(now, sensor, 0.9)
    feedback = accepting(rows, *changes)
    found = learned(rows, feedback)
    corrected = replace(rows, values=as_detectors_see(rows, feedback))
    assert np.abs(column(corrected, "power") - 0.81 * column(fan(40), "power")).max() < 1.5
    assert all(abs(bias(found.expectation, now, sensor)) < 0.2 for sensor in rows.sensors)


@pytest.mark.slow
def test_wear_after_an_accepted_change_is_measured_from_its_first_weeks():
    rows = spoiled(fan(112), "power", -8, 20 * DAY)
    rows, references = spoiled(rows, "power", -(np.arange(len(rows)) / DAY - 50).clip(0) / 15), []
    for end in range(14, 113, 14):
        feedback = accepting(rows, *[("power", 20)] * (end > 20))
        reference = learned(rows.take(slice(end * DAY)), feedback, references, "quick").reference
        references = with_reference(references, reference)
        assert reference.is_provisional == (20 < end <= 48)
    assert bias(reference.expectation, fan(3, seed=1), "power") == pytest.approx(-8, abs=0.4)
