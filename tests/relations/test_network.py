"""The relation network: its layers, its training, and the histories that it must cope with."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import sensorgraph
from sensorgraph.core.training.settings import TrainSettings
from sensorgraph.relations.fitting import (
    MEMBERS,
    Layout,
    Training,
    examples_of,
    fit_network,
    initial_network,
)
from sensorgraph.relations.forward import Inputs, Weights, forward
from sensorgraph.relations.initialisation import MOST_SOURCES
from sensorgraph.relations.network import MOST_WIDENING
from tests.pump import history_and_later, pump
from tests.stopping import StopAfter


def layout_of(values):
    return Layout.unnamed(~np.eye(values.shape[1], dtype=bool))


def fit(values, training=None):
    examples = examples_of(values, values[:, :0])
    return fit_network(examples, layout_of(values), training or Training(TrainSettings()))


def predict(network, values, hidden=None):
    return network.predict(values, values[:, :0], hidden)


def curved(rows, seed=0):
    """A load, its square, a noisy twin of it, and a column that is related to nothing."""
    random = np.random.default_rng(seed)
    load = random.uniform(-1, 1, rows)
    noise = random.normal(size=(4, rows))
    columns = [load + 0.01 * noise[0], load**2 + 0.02 * noise[1], load + 0.05 * noise[2], noise[3]]
    return np.column_stack(columns).astype(np.float32)


@pytest.fixture(scope="module")
def network():
    return fit(curved(4000))[0]


def test_numpy_and_pytorch_compute_the_same(network):
    values = curved(50, seed=1)
    hidden = np.random.default_rng(0).random(values.shape) < 0.3
    inputs = network.inputs(*network.features(values, values[:, :0], hidden))
    weights = Weights(*map(torch.tensor, network.weights))
    by_torch = forward(weights, Inputs(*map(torch.tensor, inputs)), torch)
    np.testing.assert_allclose(forward(network.weights, inputs, np), np.array(by_torch), atol=1e-4)


def test_it_learns_a_relation_that_has_no_correlation(network):
    values = curved(1000, seed=1)
    residuals = predict(network, values)
    assert np.std(values[:, 1] - residuals.expected[:, 1]) < 0.04
    assert np.std(residuals.z[:, 1]) == pytest.approx(0.9, abs=0.25)


def test_its_edges_are_the_real_ones(network):
    strengths = dict(zip(network.sources[1].tolist(), network.strengths[1].tolist()))
    assert strengths[0] > 0.5
    assert strengths[3] < 0.05


@given(st.integers(0, 3), st.floats(-1e30, 1e30))
def test_a_reading_has_no_say_in_its_own_expected_value(network, column, wild):
    values = curved(20, seed=2)
    changed = values.copy()
    changed[:, column] = wild
    before = predict(network, values)
    after = predict(network, changed)
    np.testing.assert_array_equal(after.expected[:, column], before.expected[:, column])
    assert np.isfinite(after.expected).all()
    assert after.widening.max() <= MOST_WIDENING


@given(st.integers(0, 99))
def test_a_hidden_reading_has_no_say_at_all(network, seed):
    values = curved(20, seed)
    hidden = np.random.default_rng(seed).random(values.shape) < 0.4
    wild = predict(network, np.where(hidden, 1e9, values), hidden)
    missing = predict(network, np.where(hidden, np.nan, values))
    np.testing.assert_array_equal(wild.expected, missing.expected)


def test_without_a_source_it_turns_to_the_next_best_and_widens_its_range(network):
    values = curved(1000, seed=3)
    whole = predict(network, values)
    without_the_load = predict(network, values, np.arange(4) == 0)
    assert np.std(values[:, 1] - without_the_load.expected[:, 1]) < 0.09
    assert without_the_load.std[:, 1].mean() > 1.5 * whole.std[:, 1].mean()


@given(st.integers(0, 99))
def test_before_training_it_is_the_least_squares_fit_under_every_mask(seed):
    random = np.random.default_rng(seed)
    values = random.normal(size=(3000, 5)) @ (np.eye(5) + 0.3 * random.normal(size=(5, 5)))
    examples = examples_of(values, values[:, :0])
    examples = replace(examples, left_out=np.zeros_like(examples.left_out))
    network = initial_network(examples, layout_of(values), seed)
    hidden = random.random(5) < 0.5
    hidden[0] = True
    design = np.column_stack([np.ones(len(values)), values[:, ~hidden]])
    best = design @ np.linalg.lstsq(design, values[:, 0])[0]
    for mask in (hidden, hidden & (np.arange(len(values)) > 0)[:, None]):
        expected = predict(network, values, mask).expected[:, 0]
        assert np.std((expected - best)[1:]) < 0.03 * values[:, 0].std()


def test_its_size_grows_in_line_with_the_sensors():
    def weights_of(sensors):
        values = np.random.default_rng(0).normal(size=(300, sensors))
        network = initial_network(examples_of(values, values[:, :0]), layout_of(values), seed=0)
        return sum(array.size for array in network.weights)

    assert weights_of(10 * (MOST_SOURCES + 1)) == 10 * weights_of(MOST_SOURCES + 1)


def test_a_resumed_training_ends_with_the_same_weights(tmp_path):
    values = curved(500)
    unbroken, curve = fit(values)
    with pytest.raises(KeyboardInterrupt):
        fit(values, Training(TrainSettings(), StopAfter(110), tmp_path / "checkpoint"))
    # It would be stopped again if it began anew.
    resumed = fit(values, Training(TrainSettings(), StopAfter(51), tmp_path / "checkpoint"))
    assert resumed[0].to_json() == unbroken.to_json()
    assert resumed[1] == curve


def test_the_trials_member_has_not_seen_the_newest_rows():
    values = curved(2400)
    is_newest = np.arange(len(values)) >= 1400
    values[is_newest, 2] += 1
    examples = examples_of(values, values[:, :0])
    examples = replace(examples, left_out=np.vstack([examples.left_out, is_newest]))
    network = fit_network(examples, layout_of(values))[0]
    trial = predict(network.with_members(slice(MEMBERS, None)), values[is_newest])
    assert np.median((trial.observed - trial.expected)[:, 2]) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("rows", "minutes", "sensors"),
    [
        (400, 1, ["speed", "flow", "pressure"]),
        (400, 1440, ["speed", "flow"]),
        (3000, 10, ["noise"]),
    ],
    ids=["400 rows", "daily rows", "one sensor"],
)
def test_it_finds_a_step_after_a_small_history(rows, minutes, sensors):
    columns = pump(rows + 300)
    columns["noise"] = np.random.default_rng(1).normal(50, 0.5, rows + 300)
    columns["timestamp"] = columns["timestamp"][0] + np.arange(rows + 300) * np.timedelta64(
        minutes, "m"
    )
    faulty = "flow" if "flow" in sensors else "noise"
    frame = pl.DataFrame(columns).select("timestamp", *sensors)
    model = sensorgraph.fit(frame[:rows])
    assert model.incidents(frame[rows:]) == []

    later = frame[rows:].with_columns(pl.col(faulty) + 2 * (pl.int_range(300) >= 100))
    (step,) = model.incidents(later)
    assert faulty in [entry["sensor"] for entry in step["sensors"][:2]]
    assert step["end"] is None


def test_broken_relations_are_edges_of_the_graph_which_is_fusions_too():
    history, later = history_and_later(pump())
    model = sensorgraph.fit(history)
    faulty = later.with_columns(pl.col("flow") + 3 * (pl.int_range(pl.len()) >= 300))
    edges = {edge[:2] for edge in model.relations.edges}
    for record in (model.incidents(faulty)[0], model.explain(faulty)[-1]):
        broken = {(relation["source"], relation["target"]) for relation in record["relations"]}
        assert ("speed", "flow") in broken
        assert broken <= edges
    assert model.graph == model.relations
    assert not any("oil" in edge for edge in edges)

    other = sensorgraph.fit(history, "pca")
    assert other.relations == model.relations
    assert other.graph != other.relations


def test_it_keeps_to_a_known_topology():
    topology = [("speed", "flow"), ("flow", "pressure")]
    model = sensorgraph.fit(history_and_later(pump())[0], graph={"topology": topology})
    assert sorted(edge[:2] for edge in model.relations.edges) == sorted(topology)
