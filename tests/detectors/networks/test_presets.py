"""`paper` keeps to the papers, and under the default each paper's defining part reaches the
score.
"""

import copy
from functools import partial

import numpy as np
import pytest
import torch

import sensorgraph
from benchmarks.protocols import regimes
from sensorgraph.core.training.settings import TrainSettings
from sensorgraph.detectors.networks.network import sliding
from tests.detectors.networks.building import SENSORS, build

pytestmark = pytest.mark.xdist_group("library")

UNMENDED = (
    "forecast_change=False edge_gains=False level_noise=0.0 decay=False calibrate_on_all=False "
    "epoch_windows=None"
)
PUBLISHED = {
    "gslad": """window=12 batch=64 rate=0.001 epochs=30 patience=None hidden=64 degree=3
        temperature=0.1 prior_weight=1.0 neighbours=10 graph_rate=0.001 sensor_readout=False""",
    "grelen": """window=30 batch=32 rate=0.001 epochs=100 patience=None width=64 head_width=32
        hidden=64 layers=1 degree=2 temperature=0.5 prior=[0.91,0.03,0.03,0.03] sigma=0.03
        trailing=30 neighbours=10 pooled_divergence=True encoder=True pair_logits=False modes=0
        score_forecast=False sensor_readout=False""",
    "fusagnet": """window=16 batch=64 rate=0.0005 epochs=30 patience=6 embedding=16 neighbours=10
        gru_layers=3 sparsity=0.0001 sparsity_weight=1.0 forecast_weight=0.1 noise=0.01
        batch_norm=True dropout=0.2 recurrent_embedding=True autoencoder=True sensor_codes=False
        residual_embedding=False score_reconstruction=False""",
    "stgaan": """window=32 batch=32 rate=0.001 epochs=50 patience=None layers=1 embedding=128
        heads=4 pooled=8 kernel=16 neighbours=15 hidden=128 latent=32 forecast_weight=0.4
        reconstruction_weight=0.8 gates=True temporal_convolution=True reconstruction=True
        joint_features=True sensor_readout=False self_message=False score_reconstruction=False""",
    "eh_gam_egan": """window=6 horizon=1 batch=32 rate=0.0001 gan_rate=0.0001 epochs=50
        patience=None width=None heads=2 hidden=64 dropout=0.2 noise=1.0 penalty=1.0
        wasserstein=True critic_steps=1 critic_input='generated' score_weights=(0.15,0.35,0.25,0.25)
        graph_predictor=True lstm=True critic_score=True anchor=0.0 decoys=0.0 critic_width=None
        critic_rate=None""",
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_paper_preset_has_the_papers_settings_and_no_mend(name):
    settings = {
        f"{key}={value!r}".replace(" ", "") for key, value in build(name, "paper")[0].parameters
    }
    assert settings == {*PUBLISHED[name].split(), *UNMENDED.split()}


def test_eh_gam_egans_attention_is_as_wide_as_the_sensors_are_many():
    assert build("eh_gam_egan", "paper")[1].predictors["graph"].first.weight.shape == (
        2,
        6,
        SENSORS,
    )


@pytest.mark.parametrize(
    ("name", "rule", "method"),
    [
        ("gslad", "standard", "pot"),
        ("grelen", "degree", "quantile"),
        ("fusagnet", "weighted_harmonic", "max"),
        ("stgaan", "joint", "pot"),
        ("eh_gam_egan", "joint", "quantile"),
    ],
)
def test_under_paper_an_alarm_is_a_row_over_a_fixed_threshold(name, rule, method, plant):
    frame = plant.history.to_frame()[:, :5]
    model = sensorgraph.fit(frame[:130], name, parameters={"epochs": 1}, train={"preset": "paper"})
    assert (model.calibration.recipe, model.calibration.method) == (
        model.detector.recipes()[rule],
        method,
    )
    assert (model.calibration.limits.release, model.calibration.limits.max_lift) == (1, 0)
    scores = model.score(frame[130:400]).drop_nulls("score")
    assert (scores["alarm"] == (scores["score"] > model.threshold)).all()


@pytest.mark.parametrize(
    ("name", "part"),
    [
        ("gslad", "logits"),
        ("grelen", "query."),
        ("fusagnet", "decoder."),
        ("fusagnet", "recurrent."),
        ("stgaan", "aggregator.gate."),
        ("stgaan", "decoder."),
        ("eh_gam_egan", "critic."),
        ("eh_gam_egan", "generator."),
    ],
)
def test_randomising_a_defining_part_changes_the_default_score(name, part, fitted, plant):
    model, rows = copy.deepcopy(fitted(name)), plant.test.to_frame()[:300]
    before, network = model.score(rows)["score"], model.detector.network
    torch.manual_seed(0)
    for own, parameter in network.named_parameters():
        if own.startswith(part):
            torch.nn.init.normal_(parameter)
    network.eval()  # which drops what it has cached
    assert (model.score(rows)["score"] / before - 1).abs().mean() > 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "parameters", "without", "plant"),
    [
        ("stgaan", {"heads": 4}, {"gates": False}, partial(regimes.switching, consumers=1)),
        ("eh_gam_egan", {}, {"critic_score": False}, regimes.modes),
    ],
    ids=["stgaan", "eh_gam_egan"],
)
def test_a_part_finds_the_faults_that_it_was_made_for(name, parameters, without, plant):
    """Two of three trainings must show the gain, as any one may settle in a poor minimum."""
    history, test = plant(0)

    def auc_pr(change, seed):
        model = sensorgraph.fit(
            history.to_frame(),
            name,
            parameters={"epochs": 5} | parameters | change,
            prepare={"habits": False},
            train={"seed": TrainSettings().seed + seed},
        )
        return sensorgraph.metrics(test.labels, model.score(test.to_frame())["score"])["auc_pr"]

    gains = []
    for seed in range(3):
        gains.append(auc_pr({}, seed) - auc_pr(without, seed))
        if sum(gain > 0.15 for gain in gains) == 2:
            return
    pytest.fail(f"the gains in AUC-PR were {gains}")


def test_grelens_graph_follows_a_valve():
    history = regimes.switching(0)[0].to_frame()
    model = sensorgraph.fit(history, "grelen", prepare={"habits": False})
    is_open = history["valve"] > 1
    shut, opened = (
        model.graph_during(history.filter(rows).drop("label")) for rows in (~is_open, is_open)
    )
    changes = opened.view("posterior").changes_since(shut.view("posterior"))
    moved = [
        abs((edge["after"] or 0) - (edge["before"] or 0))
        for edges in changes.values()
        for edge in edges
    ]
    assert max(moved) > 0.5


@pytest.mark.parametrize(
    ("name", "parameters"), [("stgaan", {"layers": 2}), ("eh_gam_egan", {"horizon": 3})]
)
def test_a_deeper_or_farther_network_streams_and_is_stored(name, parameters, small, tmp_path):
    history, test = small
    model = sensorgraph.fit(
        history[:800], name, parameters={"epochs": 1} | parameters, train={"preset": "quick"}
    )
    model.save(tmp_path)
    stream = sensorgraph.load(tmp_path).stream()
    streamed = np.concatenate(
        [stream.push(rows)["score"].to_numpy() for rows in test[:60].iter_slices(7)]
    )
    np.testing.assert_allclose(streamed, model.score(test[:60])["score"].to_numpy(), rtol=1e-4)
    assert np.isfinite(streamed[model.detector.context + 1 :]).all()


def test_a_second_layer_hears_a_neighbours_neighbour():
    def reach(layers):
        x = sliding(torch.rand(4, SENSORS), 4).clone().requires_grad_()
        network = build("stgaan", layers=layers, neighbours=1)[1]
        return int(
            (torch.autograd.functional.jacobian(network.forecast, x).abs().sum((0, 2, 4)) > 0).sum()
        )

    assert reach(2) > reach(1) == 2 * SENSORS
