"""A detector around a `Network`. A fifth of history is held out, to stop training and to calibrate."""

from abc import abstractmethod
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from sensorgraph.detectors.contract import Curve, Detector, Errors
from sensorgraph.detectors.graph import strongest
from sensorgraph.detectors.network import Network
from sensorgraph.detectors.settings import NetworkParameters
from sensorgraph.detectors.trainer import Windows, choose_device, device_to_load_on, seeded, spaced, threads, train
from sensorgraph.preparation.history import History
from sensorgraph.workspace.storage import Array

N = TypeVar("N", bound=NetworkParameters)

HELD_OUT = 0.2
STRETCHES = 5
SCORED_PAIRS = 1 << 18  # rows · sensors² at a time, which keeps attention matrices in cache


class Neural(Detector[N]):
    network: Network
    dense_graph = False  # whether every pair gets a weight, so that only the strongest are exported

    @abstractmethod
    def build(self, allowed: Tensor) -> Network: ...

    def initialise(self, network: Network, series: Tensor) -> None:
        """Set whatever the network takes from its training rows before the first step."""

    @property
    def context(self) -> int:
        return self.parameters.window

    @property
    def device(self) -> torch.device:
        return next(self.network.parameters()).device

    def _fit(self, history: History, targets: Array) -> Curve:
        settings, device = self.settings.train, choose_device(self.settings.train.device)
        training, validation = _split(targets)
        with seeded(settings.seed), threads(settings.threads):
            network = self.build(torch.from_numpy(self.priors.allowed))
            self.initialise(network, torch.from_numpy(history.values[training]))
            self.network = network.to(device)
            windows = Windows(history.values, self.parameters.window + 1, device)
            return train(network, windows, training, validation, self.settings.name, self.parameters, settings)

    def _errors(self, values: Array, position: int) -> Errors:
        series = torch.tensor(values, dtype=torch.float32, device=self.device)
        block = max(SCORED_PAIRS // len(self.sensors) ** 2, 32)
        errors, expected = [], []
        with torch.no_grad(), threads(self.settings.train.threads):
            for first in range(0, len(values) - self.context, block):
                channels, forecast = self.network.errors(series[first : first + block + self.context])
                errors.append(torch.stack(channels, -1).cpu().numpy())
                expected += [] if forecast is None else [forecast.cpu().numpy()]
        return Errors(np.concatenate(errors), np.concatenate(expected) if expected else None)

    def _held_out(self, history: History, targets: Array) -> list[tuple[Detector[N], Array]]:
        return [(self, _split(targets)[1])]

    def _adjacency(self, history: History, targets: Array) -> Array:
        windows = Windows(history.values, self.parameters.window + 1, self.device)
        with torch.no_grad(), threads(self.settings.train.threads):
            batches = spaced(targets, 256).split(32)
            total = sum(self.network.adjacency(windows.ending_at(rows)).cpu().numpy() * len(rows) for rows in batches)
        adjacency = np.asarray(total) / sum(map(len, batches)) * self.priors.allowed
        return strongest(adjacency) if self.dense_graph else adjacency

    def _embeddings(self) -> Array | None:
        with torch.no_grad():
            embeddings = self.network.embeddings()
        return None if embeddings is None else embeddings.detach().cpu().numpy()

    def _weights(self) -> dict[str, Array]:
        return {f"network.{name}": tensor.cpu().numpy() for name, tensor in self.network.state_dict().items()}

    def _restore(self, weights: dict[str, Array]) -> None:
        with seeded(0):
            network = self.build(torch.from_numpy(self.priors.allowed))
        network.load_state_dict({n.removeprefix("network."): torch.from_numpy(w) for n, w in weights.items()})
        self.network = network.to(device_to_load_on(self.settings.train.device)).eval()


def _split(targets: Array) -> tuple[Array, Array]:
    """The end of each stretch of history is held out. Its last end alone would show one season of the plant."""
    held_out = np.arange(len(targets)) * STRETCHES / len(targets) % 1 >= 1 - HELD_OUT
    return targets[~held_out], targets[held_out]
