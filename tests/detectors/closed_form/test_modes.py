import numpy as np
import polars as pl
import pytest

import sensorgraph
from sensorgraph.detectors.closed_form.regression import regress
from tests.pump import assert_finds_only_the_fault, history_and_later, in_fault, pump


@pytest.fixture(scope="module")
def three_products():
    """Each product has its own slopes, so no one set of relations fits them all."""
    columns, product = pump(), np.arange(4000) // 110 % 3
    swing = columns["speed"] - 1400
    columns["speed"] += np.array([0, 500, 900])[product]
    columns["flow"] += np.array([0, -0.06, 0.03])[product] * swing + 5 * in_fault()
    columns["pressure"] += np.array([0, 0.003, -0.005])[product] * swing
    columns["oil"] += np.array([0, 20, 5])[product]
    return history_and_later(columns)


def test_modes_find_a_fault_that_one_set_of_relations_misses(three_products):
    history, later = three_products
    main = assert_finds_only_the_fault(sensorgraph.fit(history), later, "flow")
    assert main["observed"] - main["expected"] == pytest.approx(5, abs=1.5)
    assert (
        sensorgraph.fit(history, parameters={"modes": 1}).score(later)["alarm"][300:340].mean()
        < 0.3
    )


def test_a_plant_without_modes_gets_none(fitted):
    assert fitted("fusion").detector.modes is None


@pytest.mark.parametrize("sensor", ["flow", "pressure", "oil"])
def test_a_dropout_does_not_look_like_a_fault_within_a_mode(three_products, sensor):
    history, later = three_products
    model, healthy = sensorgraph.fit(history), later[450:]
    scores = model.score(healthy.with_columns(pl.lit(None, pl.Float64).alias(sensor)))
    assert set(scores["status"][4:]) == {f"missing: {sensor}"} and scores["alarm"].mean() < 0.05


def test_modes_are_stored_and_keep_to_a_known_topology(three_products, tmp_path):
    history, later = three_products
    model = sensorgraph.fit(history, graph={"topology": [("speed", "flow"), ("speed", "pressure")]})
    assert np.argwhere(model.detector.modes.relations.any(0)).tolist() == [[0, 1], [0, 2]]
    model.save(tmp_path)
    assert sensorgraph.load(tmp_path).score(later).equals(model.score(later))


@pytest.mark.parametrize("share", [0.2, 0.8])
def test_a_regression_on_some_inputs_equals_least_squares_on_them(share):
    random = np.random.default_rng(0)
    inputs = random.normal(size=(50, 9))
    targets = random.normal(size=(50, 6))
    allowed = random.random((6, 9)) < share
    weights = regress(inputs.T @ inputs, inputs.T @ targets, allowed)
    for target, used in enumerate(allowed):
        np.testing.assert_allclose(
            weights[used, target], np.linalg.lstsq(inputs[:, used], targets[:, target])[0]
        )
        assert not weights[~used, target].any()
