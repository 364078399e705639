"""Each paper's losses and scores, on two sensors, against figures that are worked out from its
equations.

Weights are set so that each part's output is known. The expected values use `math` alone.
"""

from math import exp, log, sqrt

import numpy as np
import pytest
import torch
from pytest import approx

from sensorgraph.calibration.rules import RULES
from sensorgraph.detectors.layers.attention import GatedAttention
from tests.detectors.networks.building import FULL_PRECISION, build

# Three rows of two sensors. As one example, the first two rows are the window, and the third is its
# target.
SERIES = torch.tensor([[0.1, 0.9], [0.25, 0.75], [0.8, 0.1]])
EXAMPLE = SERIES.T[None]


def published(name, **parameters):
    detector, network = build(name, "paper", sensors=2, **{"window": 2} | parameters)
    return detector, network.eval()


def give(parameter, values):
    with torch.no_grad():
        parameter.copy_(torch.as_tensor(values, dtype=torch.float32).expand_as(parameter))


def make_constant(layer, output):
    give(layer.weight, 0.0)
    give(layer.bias, output)


def errors_of(detector, network, series=SERIES):
    """Return each channel's errors in the last row, by name."""
    errors = network.errors(series)
    return {
        channel.name: error[-1].tolist()
        for channel, error in zip(detector.channels, errors, strict=True)
    }


def score(detector, rule, **errors):
    """Score a row. In the history, each sensor's errors had sizes 0 to 4: mean and median 2, IQR 2,
    variance 2.
    """
    recipe, channels = detector.recipes()[rule], detector.channels
    scorer = RULES[recipe.rule](recipe, channels)
    scorer.fit(np.arange(5.0)[:, None, None] * np.ones((2, len(channels))), 0)
    return scorer.apply(
        np.array([[errors.get(channel.name, [0, 0]) for channel in channels]]).transpose(0, 2, 1)
    )[0][0]


def test_gslads_loss_is_the_mae_and_the_cross_entropy_from_its_prior():
    detector, network = published("gslad", prior_weight=2)
    make_constant(network.readout, 0.5)
    give(network.logits, log(3))  # each edge has the probability 3/4
    give(network.prior, [[0, 1], [0, 0]])
    # Eq. 11 to 14
    assert network.loss(EXAMPLE).item() == approx(
        (0.3 + 0.4) / 2 + 2 * -(log(3 / 4) + log(1 / 4)) / 2
    )
    # Eq. 15, before its sign is dropped
    assert errors_of(detector, network) == {"forecast": approx([0.3, -0.4])}


def test_gslads_prior_joins_each_sensor_to_the_nearest_by_cosine():
    network = build("gslad", "paper", sensors=3, neighbours=1)[1]
    # by distance, the first is nearest to the last
    network.initialise(torch.tensor([[1.0, 9, 0.1], [0, 2, 1]]))
    assert network.prior.tolist() == [[0, 1, 0], [1, 0, 0], [0, 1, 0]]  # Eq. 13


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("standard", 4 / sqrt(2)),
        ("median_iqr", 4 / 2),
        ("norm", 9 + 36),
        ("harmonic_mean", 2 / (1 / 3 + 1 / 6)),
    ],
)
def test_gslads_scores(rule, expected):
    # Eq. 16, and 20 to 23
    assert score(published("gslad")[0], rule, forecast=[3, -6]) == approx(expected)


def grelen(**parameters):
    """Return a GReLeN with one type of edge, whose log odds are 16 times the product of two
    readings' offsets.
    """
    sizes = {"width": 1, "head_width": 1, "prior": [0.75, 0.25], "sigma": 0.5, "trailing": 1}
    detector, network = published("grelen", **sizes | parameters)
    for layer, weight in (
        (network.features, [[0, 1]]),
        (network.query, [[0], [4]]),
        (network.key, [[0], [4]]),
    ):
        give(layer.weight, weight), give(layer.bias, 0.0)
    make_constant(network.readout, 0.5)
    return detector, network


def edge(a, b):
    odds = exp(16 * (a - 0.5) * (b - 0.5)) / 3
    return odds / (1 + odds)


def divergence(p, prior=0.25):
    return p * log(p / prior) + (1 - p) * log((1 - p) / (1 - prior))


def test_grelens_loss_is_the_gaussian_error_and_the_divergence_from_its_prior():
    # L1 + L2 of section 3.7
    expected = (0.3**2 + 0.4**2) / (2 * 0.5**2) + 2 * divergence(edge(0.8, 0.1))
    assert grelen()[1].loss(EXAMPLE).item() == approx(expected / 2)  # for each reading


def test_grelens_degree_is_its_change_from_the_moving_average():
    detector, network = grelen()
    errors, change = errors_of(detector, network), abs(edge(0.8, 0.1) - edge(0.25, 0.75))
    # two sensors, in and out
    assert score(detector, "degree", **errors) == approx(4 * change, rel=1e-5)


def test_grelens_loss_score_is_the_divergence_of_the_share_of_edges():
    """Section 4.4 takes L2.

    With a key that is the same for all, the two edges differ, and so does a sum over them.
    """
    detector, network = grelen()
    give(network.key.weight, 0.0), give(network.key.bias, [0, 1.2])
    errors, edges = errors_of(detector, network), (edge(0.8, 0.8), edge(0.1, 0.8))
    assert score(detector, "loss", **errors) == approx(2 * divergence(sum(edges) / 2), rel=1e-4)
    assert score(detector, "edge_loss", **errors) == approx(sum(map(divergence, edges)), rel=1e-4)


def test_grelens_top_k_counts_each_sensors_strongest_sources_alone():
    network = build("grelen", "paper", sensors=3, neighbours=1, prior=[0.5, 0.5])[1]
    # a sensor's own is never counted
    edges = torch.tensor([[0.9, 0.2, 0.6], [0.7, 0.9, 0.1], [0.4, 0.3, 0.9]])
    ins, outs, top_ins, top_outs, *_ = network.summarise(
        torch.stack([1 - edges, edges]).log()[None]
    )[0].tolist()
    assert (ins, outs) == (approx([0.8, 0.8, 0.7]), approx([1.1, 0.5, 0.7]))
    assert (top_ins, top_outs) == (approx([0.6, 0.7, 0.4]), approx([1.1, 0, 0.6]))


def test_fusagnets_loss_joins_the_forecast_the_reconstruction_and_the_sparsity():
    detector, network = published("fusagnet", sparsity=0.1, sparsity_weight=3)
    make_constant(network.encoder, log(1 / 4))  # every unit is 1/5
    make_constant(network.decoder, 0.5), make_constant(network.forecaster.readout, 0.5)
    reconstruction = (0.4**2 + 0.25**2) / 2 + 3 * divergence(0.1, prior=0.2)  # Eq. 5 and 6
    # Eq. 12 and 13
    assert network.loss(EXAMPLE).item() == approx(0.1 * sqrt(0.25 / 2) + 0.9 * reconstruction)
    assert errors_of(detector, network) == {
        "forecast": approx([0.3, -0.4]),
        "reconstruction": approx([0.4, 0.4]),
    }


def test_fusagnets_score_is_a_weighted_harmonic_mean_of_two_largest_deviations():
    detector, errors = published("fusagnet")[0], {"forecast": [3, -6], "reconstruction": [10, 4]}
    assert score(detector, "median_iqr", **errors) == approx(2)  # Eq. 14
    # Eq. 15
    assert score(detector, "weighted_harmonic", **errors) == approx(1 / (0.1 / 2 + 0.9 / 4))
    assert detector.recipes()["weighted_harmonic"].gather == "average"


def stgaan():
    detector, network = published("stgaan", latent=1)
    make_constant(network.forecaster[-1], 0.5)
    make_constant(network.encoder[-1], [1, log(4)])  # the latent has the mean 1 and the variance 4
    spread = 2 + log(exp(0.25 - 0.02) - 1)  # for a deviation of 1/4
    make_constant(network.decoder[-1], [0.5, 0.5, spread, spread])
    return detector, network


def test_stgaans_loss_joins_the_rmse_and_the_vaes():
    # both readings of the window's newest row are one deviation off
    likelihood = 2 * (1**2 / 2 + log(0.25))
    vae = likelihood + (1 + 4 - log(4) - 1) / 2  # Eq. 18
    # Eq. 14, 15
    assert stgaan()[1].loss(EXAMPLE).item() == approx(
        0.4 * sqrt(0.25 / 2) + 0.6 * vae / 2, abs=1e-6
    )


def test_stgaans_score_joins_the_squared_error_and_the_improbability():
    detector, network = stgaan()
    parts = [error**2 + 0.8 * (1 - exp(-((error / 0.25) ** 2) / 2)) for error in (0.3, 0.4)]
    # Eq. 19
    assert score(detector, "joint", **errors_of(detector, network)) == approx(
        sum(parts) / 1.8, rel=1e-5
    )


@pytest.mark.parametrize("sparse", [False, True])
def test_stgaans_sensors_share_the_softmax_with_their_neighbours_but_hear_only_those(sparse):
    layer = GatedAttention(window=1, width=1, heads=1, pooled=1, gates=True)
    # u = (0, x), and the value is h(x)
    give(layer.project, [[1], [0]]), give(layer.value, [[0], [1]])
    give(layer.output.weight, [0, 0, 1]), give(layer.output.bias, 0.0)
    give(layer.pool.weight, [0, 1]), give(layer.pool.bias, 0.0)
    give(layer.gate.weight, [0, 1, 0.5, 0, 0.25]), give(layer.gate.bias, 0.0)
    output = layer(
        torch.tensor([[[1.0], [2]]]), torch.zeros(2, 1), torch.tensor([[1], [0]]), sparse
    )
    gate = 1 / (1 + exp(-(1 + 0.5 * 2 + 0.25 * 2)))  # Eq. 12
    # Eq. 8 to 10
    assert output[0, 0].item() == approx(gate * exp(1 * 2) / (exp(1 * 1) + exp(1 * 2)) * 2)


def eh_gam_egan(**parameters):
    """The graph predicts 0.5, the LSTM 0.3, and the generator 0.2.

    The critic says 3a + 4b of the newest row.
    """
    detector, network = published("eh_gam_egan", **parameters)
    graph = network.predictors["graph"]
    give(graph.readout, 0.0), give(graph.bias, 0.5)
    (
        make_constant(network.predictors["lstm"].readout, 0.3),
        make_constant(network.generator[-1], 0.2),
    )
    network.critic = torch.nn.Linear(2 * detector.parameters.horizon, 1, bias=False)
    give(network.critic.weight, [0, 0] * (detector.parameters.horizon - 1) + [3, 4])
    return detector, network


def test_eh_gam_egans_four_losses():
    network, (x, target) = eh_gam_egan(penalty=2)[1], (EXAMPLE[..., :2], SERIES[2:])
    # Eq. 5 and 6
    assert network.prediction_loss(x, target).item() == approx(
        (0.09 + 0.16) / 2 + (0.25 + 0.04) / 2
    )
    assert network.critic_loss(target).item() == approx(1.4 - 2.8 + 2 * (5 - 1) ** 2)  # Eq. 12
    assert network.generator_loss(target).item() == approx(-1.4)  # Eq. 13


def test_the_classic_gans_losses():
    network = eh_gam_egan(wasserstein=False)[1]
    real = 1 / (1 + exp(-2.8))
    fake = 1 / (1 + exp(-1.4))
    assert network.critic_loss(SERIES[2:]).item() == approx(-log(real) - log(1 - fake))  # Eq. 7
    assert network.generator_loss(SERIES[2:]).item() == approx(-log(fake))


def test_a_step_of_algorithm_1_moves_each_part_down_its_own_loss():
    network = eh_gam_egan(penalty=0)[1]
    network.train_step(EXAMPLE, network.optimisers(1e-3), FULL_PRECISION)
    moved = {
        "graph": network.predictors["graph"].bias - 0.5,
        "lstm": network.predictors["lstm"].readout.bias - 0.3,
        # towards the real row less the generated one
        "critic": network.critic.weight[0] - torch.tensor([3, 4]),
        "generator": network.generator[-1].bias - 0.2,  # towards what the critic likes
    }
    signs = {"graph": [1, -1], "lstm": [1, -1], "critic": [1, -1], "generator": [1, 1]}
    assert {name: change.sign().tolist() for name, change in moved.items()} == signs


@pytest.mark.parametrize(("critic_input", "verdict"), [("generated", 1.4), ("observed", 2.8)])
def test_eh_gam_egans_score_weighs_its_four_parts(critic_input, verdict):
    detector, network = eh_gam_egan(critic_input=critic_input)
    expected = (
        0.15 * (0.09 + 0.16) + 0.35 * (0.25 + 0.04) + 0.25 * (0.36 + 0.01) + 0.25 * (1 - verdict)
    )
    # Eq. 14 to 18
    assert score(detector, "joint", **errors_of(detector, network)) == approx(expected, rel=1e-5)


def test_with_a_horizon_it_sums_over_the_rows_that_follow_the_window():
    detector, network = eh_gam_egan(horizon=2)
    targets = (0.8, 0.1, 0.4, 0.6)
    graph, lstm, generator = (
        sum((value - guess) ** 2 for value in targets) for guess in (0.5, 0.3, 0.2)
    )
    errors = errors_of(detector, network, torch.cat([SERIES, torch.tensor([targets[2:]])]))
    assert score(detector, "joint", **errors) == approx(
        0.15 * graph + 0.35 * lstm + 0.25 * (generator - 0.4), rel=1e-5
    )


def test_the_critics_displacement_is_its_doubt_along_its_slope():
    network = eh_gam_egan()[1]
    observed, generated = torch.tensor([[0.1, 0.1], [0.9, 0.9]]), torch.full((2, 2), 0.2)
    assert network.displacement(observed, generated).tolist() == [
        approx([-0.7 * 3, -0.7 * 4]),
        [0, 0],
    ]
