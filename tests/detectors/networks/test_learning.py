"""What fails when a network runs, and does not learn."""

import numpy as np
import polars as pl
import pytest
import torch

import sensorgraph
from sensorgraph import SensorgraphError
from sensorgraph.detectors.networks.influence import influence
from sensorgraph.detectors.networks.network import sliding, split
from tests.detectors.networks.building import NETWORKS

pytestmark = pytest.mark.xdist_group("library")

PLANTED = {"ab", "cd", "ef", "gh"}


def unseen(model, plant):
    """Scaled windows from before the first fault, and the rows that follow them."""
    scaled = model.preparation.scaler.scale(plant.test.values[: plant.faults[0].start])
    return split(
        sliding(torch.tensor(scaled, dtype=torch.float32), model.detector.parameters.window + 1)
    )


def mse(guess, target):
    return float((guess - target).square().mean().detach())


@pytest.fixture(scope="module")
def planted():
    """Four pairs. The second of each follows the first, two of them upside down, and all share a
    slow swing.
    """
    random, drivers = np.random.default_rng(0), np.zeros((4001, 4))
    for row in range(1, len(drivers)):
        drivers[row] = 0.9 * drivers[row - 1] + random.normal(size=4)
    pairs = np.stack(
        [drivers[1:], drivers[:-1] * [1, -1, 1, -1] + 0.3 * random.normal(size=(4000, 4))], 2
    )
    return pl.DataFrame(
        pairs.reshape(4000, 8) + np.sin(np.arange(4000) / 100)[:, None], list("abcdefgh")
    )


@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.slow
def test_a_forecast_beats_the_mean_and_comes_near_the_last_row(name, fitted, plant):
    x, target = unseen(fitted(name), plant)
    error = mse(fitted(name).detector.network.forecast(x), target)
    assert error < mse(torch.tensor(fitted(name).preparation.scaler.mean), target) / 10
    assert error < 2 * mse(x[..., -1], target)


@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.slow
def test_a_planted_graph_is_found(name, planted):
    parameters = {"epochs": 6, "epoch_windows": 2048} | (
        {} if name == "eh_gam_egan" else {"neighbours": 2}
    )
    # With habits, the graph would gain these edges as delays, whatever the network had learned.
    graph = sensorgraph.fit(planted, name, parameters=parameters, prepare={"habits": False}).graph
    strongest = list(dict.fromkeys("".join(sorted(edge[:2])) for edge in graph.edges))[:4]
    # With some seeds, or with all, these two miss one pair. Chance finds three once in 200 tries.
    least = 3 if name in ("gdn", "eh_gam_egan") else len(PLANTED)
    assert len(PLANTED.intersection(strongest)) >= least


def test_the_generator_beats_a_constant(fitted, plant):
    model = fitted("eh_gam_egan")
    rows = unseen(model, plant)[1]
    assert (
        mse(model.detector.network.generate(rows), rows)
        < mse(torch.tensor(model.preparation.scaler.mean), rows) / 2
    )


def test_a_diverging_generator_does_not_choose_the_epoch(fitted, plant):
    model = fitted("eh_gam_egan")
    network, (x, target) = model.detector.network, unseen(model, plant)
    assert network.loss(torch.cat([x, target[..., None]], -1)) == network.prediction_loss(x, target)


def test_grelens_posterior_leaves_its_prior(fitted, plant):
    network = fitted("grelen").detector.network
    log_q = network.encode(unseen(fitted("grelen"), plant)[0])
    assert network.divergence(log_q).mean() > 0.05 and network.edges(log_q).mean(0).max() > 0.8


def test_gslads_graph_leaves_its_prior(fitted):
    learned, prior = (
        {edge[:2] for edge in fitted("gslad").graph.views[view]}
        for view in ("probability", "prior")
    )
    assert len(learned ^ prior) > len(prior) / 4


@pytest.mark.parametrize(
    ("name", "views"),
    [
        ("gdn", ["similarity"]),
        ("gslad", ["prior", "probability"]),
        ("grelen", ["posterior", "type_1", "type_2", "type_3"]),
        ("fusagnet", ["similarity"]),
        ("stgaan", ["attention", "similarity"]),
        ("eh_gam_egan", ["attention"]),
    ],
)
def test_what_each_paper_shows_is_stored_under_its_own_name(name, views, fitted, tmp_path):
    fitted(name).save(tmp_path)
    graph = sensorgraph.load(tmp_path).graph
    assert graph == fitted(name).graph and sorted(graph.views) == views
    assert all(graph.view(view).to_data().num_edges for view in views)
    with pytest.raises(SensorgraphError, match=f"no view 'wiring'.*{views[0]}"):
        graph.view("wiring")


def test_fusagnets_codes_are_mostly_inactive_and_vary(fitted):
    codes = np.array(fitted("fusagnet").graph.codes)
    assert codes.shape == (20, 16, 4) and codes.mean() < 0.4 and codes.std(1).mean() > 0.05


def test_influence_is_in_spreads_and_has_a_direction():
    weights = torch.tensor([[0.0, -3, 0], [0, 1, 0], [0, 0, 0]])
    spreads = torch.tensor([0.6, 0.1, 0])
    measured = influence(lambda x: x[..., -1] @ weights.T, torch.rand(5, 3, 4), spreads)
    torch.testing.assert_close(
        measured, torch.tensor([[0, 0.5, 0], [0, 1, 0], [0, 0, 0]]), atol=1e-4, rtol=0
    )


def test_spikes_in_the_history_do_not_overflow_stgaans_variance(fitted):
    features = 1e4 * torch.randn(8, 20, 4, generator=torch.Generator().manual_seed(0))
    assert fitted("stgaan").detector.network.reconstruct(features)[2].isfinite().all()
