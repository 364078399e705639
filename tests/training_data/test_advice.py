import numpy as np
import polars as pl
import pytest

from sensorgraph.reading.read import read
from sensorgraph.validation.grades import inspect_history
from tests.motor import DAY, during, motor


def advice_on(rows, kind):
    return [one for one in inspect_history(read(rows))["advice"] if one["kind"] == kind]


def test_a_plain_machine_gets_advice_on_its_inputs_alone():
    rows = motor(14, seed=0)
    assert [one["sensors"] for one in advice_on(rows, "input")] == [["ambient"]]
    assert advice_on(rows, "redundant") + advice_on(rows, "recurring") == []


def test_a_sensor_that_drives_another_is_a_likely_input_whatever_its_name():
    noise = np.random.default_rng(0).normal(size=(3, 2000))
    cause = np.convolve(noise[0], 0.95 ** np.arange(100))[:2000]
    effect = np.convolve(cause, 0.2 * 0.8 ** np.arange(40))[:2000] + 0.05 * noise[1]
    rows = pl.DataFrame({"a": effect, "b": cause, "c": noise[2]})
    assert [one["sensors"] for one in advice_on(rows, "input")] == [["b"]]


@pytest.mark.parametrize(
    ("formula", "sources"),
    [
        (pl.col("winding") * 1.8 + 32, {"winding"}),
        (pl.col("winding") - pl.col("ambient"), {"winding", "ambient"}),
        (pl.col("current") * pl.col("ambient"), {"current", "ambient"}),
    ],
)
def test_a_derived_sensor_is_named_with_its_sources(formula, sources):
    (advice,) = advice_on(motor(14, seed=0).with_columns(derived=formula), "redundant")
    assert set(advice["sensors"]) == {"derived", *sources}


def test_a_fault_that_recurs_in_the_history_is_named():
    tripped = during(2, 2.1) | during(5.4, 5.5) | during(9.1, 9.2) | during(12.7, 12.8)
    rows = motor(14, seed=0).with_columns(pl.col("flow") * ~tripped, pl.col("current") * ~tripped)
    (advice,) = advice_on(rows[: 14 * DAY], "recurring")
    assert advice["sensors"][0] in ("flow", "current")
    assert "4 times" in advice["text"]
