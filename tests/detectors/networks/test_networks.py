import copy
from functools import partial

import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode

import sensorgraph
from sensorgraph import SensorgraphError
from sensorgraph.core.training import devices
from sensorgraph.core.training.settings import TrainSettings
from sensorgraph.detectors.catalogue import create_detector
from sensorgraph.detectors.networks import trainer
from sensorgraph.detectors.networks.network import Network
from sensorgraph.detectors.settings import PARAMETERS, DetectorSettings, is_network
from sensorgraph.training_data.training_data import TrainingData
from tests.detectors.networks.building import NETWORKS, SENSORS, build
from tests.stopping import StopAfter


@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        *((name, {"preset": preset}) for name in NETWORKS for preset in ("quick", "paper")),
        *((name, {"layers": 2}) for name in ("grelen", "stgaan")),
        ("eh_gam_egan", {"horizon": 2}),
    ],
    ids=str,
)
def test_every_parameter_gets_a_gradient(name, parameters, precision):
    detector, network = build(name, **parameters)
    autocast = devices.mixed_precision(devices.CPU, precision == "bfloat16")
    network.train_step(
        torch.rand(4, SENSORS, detector.parameters.span), network.optimisers(1e-3), autocast
    )
    assert [
        n for n, p in network.named_parameters() if p.grad is None or not p.grad.abs().sum() > 0
    ] == []


@pytest.mark.parametrize("name", NETWORKS)
def test_every_tensor_follows_the_device(name):
    """Fake tensors refuse to mix devices, as a GPU would. The meta device stands in for one."""
    detector, network = build(name)
    with FakeTensorMode(allow_non_fake_inputs=True):
        network._apply(lambda tensor: torch.empty_like(tensor, device="meta"))
        values = np.zeros((100, SENSORS), np.float32)
        windows = trainer.Windows(
            values, detector.parameters.window + 1, torch.device("meta")
        ).ending_at(torch.arange(40, 48))
        loss = network.loss(windows)
        if name == "eh_gam_egan":
            loss = (
                loss
                + network.critic_loss(windows[..., -1])
                + network.generator_loss(windows[..., -1])
            )
        loss.backward()
        errors = network.eval().errors(torch.empty(100, SENSORS, device="meta"))
        outputs = [
            loss,
            *errors,
            *network.views(windows[..., :-1]).values(),
            *(p.grad for p in network.parameters()),
        ]
    assert {tensor.device.type for tensor in outputs} == {"meta"}


@pytest.mark.parametrize(
    ("name", "switch"),
    [
        ("fusagnet", {"recurrent_embedding": False}),
        ("fusagnet", {"autoencoder": False}),
        ("stgaan", {"gates": False}),
        ("stgaan", {"temporal_convolution": False}),
        ("stgaan", {"reconstruction": False}),
        ("eh_gam_egan", {"graph_predictor": False}),
        ("eh_gam_egan", {"lstm": False}),
        ("eh_gam_egan", {"critic_score": False}),
        ("eh_gam_egan", {"penalty": 0}),
        ("eh_gam_egan", {"wasserstein": False}),
        ("eh_gam_egan", {"critic_input": "observed"}),
        ("gslad", {"prior_weight": 0}),
        ("fusion", {"relations": False}),
        ("fusion", {"forecast": False}),
    ],
    ids=str,
)
def test_each_ablation_changes_the_model(name, switch, plant):
    frame = plant.history.to_frame()[:400, :9]
    brief = {"epochs": 1} if is_network(name) else {}
    fit = partial(
        sensorgraph.fit,
        frame,
        name,
        prepare={"habits": False},
        train={"preset": "quick"},
        calibration={"score": "paper"},
    )
    whole, ablated = (
        fit(parameters=brief | change).score(frame)["score"][50:] for change in ({}, switch)
    )
    assert (whole - ablated).abs().max() > 1e-4


def test_grelen_scores_without_its_decoder():
    _, network = build("grelen", "paper")
    headless = copy.deepcopy(network)
    del headless.decoders
    series = torch.rand(90, SENSORS)
    torch.testing.assert_close(headless.errors(series), network.errors(series))


@pytest.mark.parametrize("windows", [2, 7, 29, 30, 31])
def test_grelen_scores_the_same_however_many_windows_it_holds(windows, monkeypatch):
    network, series = build("grelen")[1].eval(), torch.rand(90, SENSORS)
    at_once = network.errors(series)
    monkeypatch.setattr("sensorgraph.detectors.networks.network.CACHED_PAIRS", windows * SENSORS**2)
    torch.testing.assert_close(network.errors(series), at_once)


class Overshooting(Network):
    """Training pulls its weight towards 1, past the 0.3 that validation likes best."""

    def __init__(self):
        super().__init__(PARAMETERS["gdn"](), 1, None)
        self.weight = torch.nn.Parameter(torch.zeros(()))

    def loss(self, windows, shift):
        return (self.weight - (1 if self.training else 0.3)).square()


@pytest.mark.parametrize(("patience", "epochs", "weight"), [(2, 5, 0.3), (None, 8, 0.78)])
def test_early_stopping_restores_the_best_epoch_and_without_it_the_last_is_kept(
    patience, epochs, weight
):
    network, rows = Overshooting(), np.arange(5, 10)
    parameters = PARAMETERS["gdn"](rate=0.1, epochs=8, patience=patience)
    windows = trainer.Windows(np.zeros((10, 1), np.float32), 2, torch.device("cpu"))
    curve = trainer.Trainer(network, windows, "toy", parameters, TrainSettings()).train(rows, rows)
    assert len(curve) == epochs and network.weight.item() == pytest.approx(weight, abs=0.02)


def test_a_non_finite_loss_stops_with_a_remedy(plant):
    with pytest.raises(SensorgraphError, match=r"non-finite.*models\.gdn\.rate"):
        sensorgraph.fit(plant.history.to_frame()[:500], "gdn", parameters={"rate": 1e30})


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_a_missing_gpu_is_a_clear_error():
    with pytest.raises(SensorgraphError, match="no cuda device"):
        devices.choose_device("cuda")


@pytest.mark.parametrize(("gpus", "expected"), [(2, "cuda:1"), (1, "cuda")])
def test_a_model_reloads_on_its_own_gpu_if_that_is_there(monkeypatch, gpus, expected):
    pretend_gpus(monkeypatch, gpus)
    assert devices.device_to_load_on("cuda:1") == torch.device(expected)


def pretend_gpus(monkeypatch, count, are_usable=True):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: count)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: are_usable)


def test_workers_share_out_the_gpus_and_one_with_too_old_a_driver_is_not_used(monkeypatch):
    pretend_gpus(monkeypatch, 2)
    for rank, expected in enumerate(["cuda:0", "cuda:1", "cuda:0"]):
        monkeypatch.setenv("LOCAL_RANK", str(rank))
        assert (str(devices.choose_device("auto")), str(devices.choose_device("cuda:1"))) == (
            expected,
            "cuda:1",
        )
    pretend_gpus(monkeypatch, 2, are_usable=False)
    assert devices.choose_device("auto") == devices.CPU


def test_a_training_on_the_cpu_leaves_cuda_and_the_callers_random_numbers_alone(monkeypatch, plant):
    pretend_gpus(monkeypatch, 2)
    for name in ("_lazy_init", "get_rng_state", "manual_seed_all"):
        monkeypatch.setattr(torch.cuda, name, lambda *_, **__: pytest.fail("CUDA was touched"))
    before = torch.get_rng_state()
    settings = {"device": "cpu", "preset": "quick", "deterministic": True}
    sensorgraph.fit(plant.history.to_frame()[:300], "gdn", parameters={"epochs": 1}, train=settings)
    assert (
        torch.equal(torch.get_rng_state(), before)
        and not torch.are_deterministic_algorithms_enabled()
    )


@pytest.mark.parametrize("name", ["gdn", "stgaan"])
def test_a_wide_networks_step_never_reads_a_tensor(name):
    """On a GPU that would wait for all earlier work.

    A tensor on the meta device has nothing to read.
    """
    settings = DetectorSettings.resolve(name, {}, TrainSettings(preset="quick"))
    detector = create_detector(settings, tuple(map(str, range(600))))
    network = detector.build(~torch.eye(600, dtype=torch.bool)).to("meta")
    assert (
        network.loss(torch.empty(2, 600, detector.context + 1, device="meta")).device.type == "meta"
    )


@pytest.mark.parametrize("name", NETWORKS)
def test_a_training_that_is_stopped_again_and_again_ends_with_the_same_bytes(
    name, tmp_path, monkeypatch
):
    values = np.random.default_rng(0).random((200, SENSORS), np.float32)
    history = TrainingData(tuple("abcdef"), values, np.arange(200) == 0)
    checkpoint = tmp_path / "checkpoint"
    whole, unbroken = build(name, epochs=3, batch=16, epoch_windows=64)[0], StopAfter(-1)
    whole.fit(history, unbroken)
    for seconds, steps in ((np.inf, 6), (0, 3)):  # from an epoch's end, and then from within one
        monkeypatch.setattr(trainer, "CHECKPOINT_SECONDS", seconds)
        with pytest.raises(KeyboardInterrupt):
            create_detector(whole.settings, whole.sensors).fit(
                history, StopAfter(steps), checkpoint
            )
    resumed, rest = create_detector(whole.settings, whole.sensors), StopAfter(-1)
    resumed.fit(history, rest, checkpoint)
    assert rest.steps_left == -1 - (12 - 4 - 3) and rest.epochs == unbroken.epochs
    for folder, detector in (("whole", whole), ("resumed", resumed)):
        detector.save(tmp_path / folder)
    assert (
        len(
            {
                (tmp_path / folder / "weights.safetensors").read_bytes()
                for folder in ("whole", "resumed")
            }
        )
        == 1
    )
