"""Each network on CUDA. `make test-gpu` runs this file alone.

It needs neither an installed sensorgraph, nor Prefect, MLflow or DVC, nor the other tests' helpers.
"""

import os
import subprocess
import sys
from functools import cache

import numpy as np
import polars as pl
import pytest
import torch

import sensorgraph
from sensorgraph.core.training.settings import TrainSettings
from sensorgraph.detectors.catalogue import create_detector
from sensorgraph.detectors.layers.attention import DENSE_SENSORS
from sensorgraph.detectors.networks import trainer
from sensorgraph.detectors.settings import PARAMETERS, DetectorSettings, is_network
from sensorgraph.training_data.training_data import TrainingData
from tests.stopping import StopAfter

DEVICE = os.environ.get("SENSORGRAPH_TEST_DEVICE", "cuda")  # `cpu` rehearses these tests
NETWORKS = [name for name in PARAMETERS if is_network(name)]
HISTORY_ROWS = 1500
FAULT = slice(200, 260)
SCORE_ON_A_CPU = """
import pathlib, sys, polars, sensorgraph
folder = pathlib.Path(sys.argv[1])
model = sensorgraph.load(folder / "model")
assert model.detector.device.type == "cpu"
model.score(polars.read_parquet(folder / "test.parquet")).write_parquet(folder / "scores.parquet")
"""

pytestmark = pytest.mark.skipif(
    DEVICE == "cuda" and not torch.cuda.is_available(), reason="there is no GPU"
)


def readings(rows, sensors):
    random = np.random.default_rng(0)
    waves = np.sin(np.arange(rows)[:, None] / [7, 23, 61])
    return waves @ random.normal(size=(3, sensors)) + 0.05 * random.normal(size=(rows, sensors))


@cache
def history_and_test():
    values = readings(HISTORY_ROWS + 400, 6)
    values[HISTORY_ROWS:][FAULT, 0] += 4
    frame = pl.DataFrame(values, list("abcdef"), orient="row")
    return frame[:HISTORY_ROWS], frame[HISTORY_ROWS:]


@cache
def trained(name, precision="auto"):
    return sensorgraph.fit(
        history_and_test()[0],
        name,
        parameters={"epoch_windows": 1024},
        prepare={"habits": False},
        train={"preset": "quick", "device": DEVICE, "precision": precision},
    )


def scores_of(model):
    return model.score(history_and_test()[1])["score"].to_numpy()


@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
@pytest.mark.parametrize("name", NETWORKS)
def test_it_trains_on_the_device_and_finds_a_fault(name, precision):
    model = trained(name, precision)
    tensors = model.detector.network.state_dict().values()
    assert {tensor.device.type for tensor in tensors} == {DEVICE}
    scores = scores_of(model)
    assert np.isfinite(scores[model.detector.context :]).all()
    assert scores[FAULT].max() > max(model.threshold, np.nanmax(scores[: FAULT.start]))


@pytest.mark.parametrize("name", NETWORKS)
def test_it_is_saved_and_loaded_on_the_device(name, tmp_path):
    trained(name).save(tmp_path)
    loaded = sensorgraph.load(tmp_path)
    assert loaded.detector.device.type == DEVICE
    np.testing.assert_allclose(scores_of(loaded), scores_of(trained(name)), rtol=1e-4)


@pytest.mark.parametrize("name", NETWORKS)
def test_a_cpu_loads_it_and_agrees_on_its_scores(name, tmp_path):
    model = trained(name)
    model.save(tmp_path / "model")
    history_and_test()[1].write_parquet(tmp_path / "test.parquet")
    without_a_gpu = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    subprocess.run([sys.executable, "-c", SCORE_ON_A_CPU, tmp_path], env=without_a_gpu, check=True)
    on_a_cpu = pl.read_parquet(tmp_path / "scores.parquet")["score"].to_numpy()
    np.testing.assert_allclose(on_a_cpu, scores_of(model), rtol=1e-2, atol=1e-2 * model.threshold)


def untrained(name, history, preset="quick", **parameters):
    training = TrainSettings(preset=preset, device=DEVICE, deterministic=True)
    return create_detector(DetectorSettings.resolve(name, parameters, training), history.sensors)


def scaled_history(rows, sensors):
    values = readings(rows, sensors).astype(np.float32)
    values = (values - values.min(0)) / np.ptp(values, axis=0)
    return TrainingData(tuple(map(str, range(sensors))), values, np.arange(rows) == 0)


@pytest.mark.parametrize("name", NETWORKS)
def test_a_resumed_training_ends_with_the_same_weights(name, tmp_path, monkeypatch):
    monkeypatch.setattr(trainer, "CHECKPOINT_SECONDS", 0)
    history = scaled_history(200, 6)
    unbroken, stopped, resumed = (
        untrained(name, history, epochs=3, batch=16, epoch_windows=64) for _ in range(3)
    )
    unbroken.fit(history)
    with pytest.raises(KeyboardInterrupt):
        stopped.fit(history, StopAfter(6), tmp_path / "checkpoint")
    resumed.fit(history, StopAfter(7), tmp_path / "checkpoint")  # six steps are left
    torch.testing.assert_close(resumed.network.state_dict(), unbroken.network.state_dict())


@pytest.mark.parametrize("name", NETWORKS)
def test_it_trains_at_its_papers_sizes(name):
    history = scaled_history(200, 6)
    detector = untrained(name, history, "paper", epochs=1, epoch_windows=64)
    detector.fit(history)
    assert np.isfinite(detector.errors(history.values, 0)).all()


@pytest.mark.parametrize("name", ["gdn", "stgaan"])
def test_it_trains_on_edge_lists_when_the_sensors_are_many(name):
    history = scaled_history(120, 2 * DENSE_SENSORS)
    detector = untrained(name, history, epochs=1, batch=8, epoch_windows=16)
    detector.fit(history)
    assert np.isfinite(detector.errors(history.values, 0)).all()


def test_the_relation_network_trains_on_the_device_as_it_does_on_a_cpu():
    history, test = history_and_test()
    on_device, on_a_cpu = (
        sensorgraph.fit(history, train={"device": device}).expected(test[: FAULT.start])
        for device in (DEVICE, "cpu")
    )
    usual_error = on_a_cpu["high"] - on_a_cpu["expected"]
    assert ((on_device["expected"] - on_a_cpu["expected"]).abs() < usual_error / 3).all()
