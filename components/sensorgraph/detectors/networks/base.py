"""A detector around a `Network`.

A fifth of history is held out, to stop training and to calibrate.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from sensorgraph.calibration.recipe import Recipe
from sensorgraph.core.training.callbacks import Curve
from sensorgraph.core.training.devices import (
    choose_device,
    deterministic,
    device_to_load_on,
    seeded,
    threads,
    without_denormals,
)
from sensorgraph.core.types import Array
from sensorgraph.detectors.contract import Detector
from sensorgraph.detectors.layers.attention import DENSE_SENSORS
from sensorgraph.detectors.networks.influence import influence
from sensorgraph.detectors.networks.network import Network, split, windows_at_once
from sensorgraph.detectors.networks.trainer import Trainer, Windows, spaced
from sensorgraph.detectors.settings import NetworkParameters
from sensorgraph.detectors.split import is_held_out, split_targets
from sensorgraph.relations.graph import PaperViews, strongest
from sensorgraph.training_data.training_data import TrainingData

N = TypeVar("N", bound=NetworkParameters)

PROBES = 4096  # windows · sensors, to measure influence on
WEAKEST_INFLUENCE = 0.02  # of the strongest
VIEWED_WINDOWS, CODED_WINDOWS = 128, 16
# Of the default score, for a reconstruction and for a part that is noisier than one. With more, a
# network finds more faults in plants that have modes, and fewer on servers.
RECONSTRUCTION_SHARE, NOISY_SHARE = 0.15, 0.05
# rows that were trained on flatter a network's tail, even when they are widened
SEEN_ROWS_MARGIN = 1.2


class Neural(Detector[N]):
    network: Network

    @property
    def needs(self) -> frozenset[str]:
        """Edge lists, and so PyTorch Geometric, are used only for many sensors."""
        return frozenset(
            {"rich", "torch", *["torch-geometric"] * (len(self.sensors) > DENSE_SENSORS)}
        )

    @abstractmethod
    def build(self, allowed: Tensor) -> Network: ...

    @property
    def context(self) -> int:
        return self.parameters.span - 1

    @property
    def power(self) -> float:
        """The power to which row scores are raised while they are averaged.

        A precise forecast is far off at every harmless step, and such rows would set the threshold.
        """
        return 0.6 if self.parameters.forecast_change else 1.0

    @property
    def block(self) -> int:
        """How many rows to score at a time.

        A graph that all windows share is worked out anew for each block.
        """
        return max(windows_at_once(len(self.sensors), self.device), 32)

    @property
    def device(self) -> torch.device:
        return next(self.network.parameters()).device

    def whitened(
        self, forecasts: Sequence[str], parts: Sequence[str] = (), share: float = 0
    ) -> dict[str, Recipe]:
        """Return the default rule, in which the channels `parts` have a `share` beside the
        `forecasts`.

        The rule scales each channel by its errors on held-out rows, so a share means the same on
        every asset.
        """
        weights = {name: (1 - share) / len(forecasts) for name in forecasts}
        weights |= {name: share / len(parts) for name in parts}
        margin = SEEN_ROWS_MARGIN if self.parameters.calibrate_on_all else 1.0
        return {"whitened": Recipe("whitened", weights, "scales", self.power, margin)}

    def _fit(self, history: TrainingData, targets: Array) -> Curve:
        settings, device = self.settings.train, choose_device(self.settings.train.device)
        training, validation = split_targets(targets)
        with (
            seeded(settings.seed, device),
            deterministic(settings.deterministic),
            threads(settings.threads),
            without_denormals(),
        ):
            network = self.build(torch.from_numpy(self.priors.allowed))
            network.initialise(torch.from_numpy(history.values[training]))
            self.network = network.to(device)
            windows = Windows(history.values, self.parameters.span, device)
            trainer = Trainer(network, windows, self.settings.name, self.parameters, settings)
            return trainer.train(training, validation, self.callbacks, self.checkpoint)

    def _errors(self, values: Array, position: int) -> Array:
        series = torch.tensor(values, dtype=torch.float32, device=self.device)
        # Filled in place: small results kept between large temporaries would fragment the heap.
        errors = np.empty(
            (len(values) - self.context, len(self.sensors), len(self.channels)), np.float32
        )
        with self._inference():
            for first in range(0, len(errors), self.block):
                channels = self.network.errors(series[first : first + self.block + self.context])
                errors[first : first + self.block] = torch.stack(channels, -1).cpu().numpy()
        return errors

    def _held_out(self, history: TrainingData, targets: Array) -> list[tuple[Detector[N], Array]]:
        return [(self, targets if self.parameters.calibrate_on_all else split_targets(targets)[1])]

    def held_out_errors(self, history: TrainingData) -> tuple[Array, Array, Array]:
        """Return errors for calibration.

        A fifth shows too little of the tail. The other rows may count too, widened to the spread of
        that fifth.
        """
        errors, starts, rows = super().held_out_errors(history)
        if self.parameters.calibrate_on_all:
            unseen = is_held_out(len(errors))
            seen = errors[~unseen]
            floors = np.array([channel.floor for channel in self.channels], np.float32)
            centre = seen.mean(0)
            spreads = [
                np.maximum(np.abs(part - centre).mean(0), floors / 10)
                for part in (errors[unseen], seen)
            ]
            errors[~unseen] = centre + (seen - centre) * np.maximum(spreads[0] / spreads[1], 1)
        return errors, starts, rows

    @contextmanager
    def _inference(self) -> Iterator[None]:
        with (
            torch.no_grad(),
            threads(self.settings.train.threads),
            deterministic(self.settings.train.deterministic),
        ):
            yield

    def _sample(self, history: TrainingData, targets: Array, most: int) -> Tensor:
        windows = Windows(history.values, self.parameters.window + 1, self.device)
        return split(windows.ending_at(spaced(targets, most)))[0]

    def _forecast(self, x: Tensor) -> Tensor:
        return torch.cat([self.network.forecast(part) for part in x.split(self.block)])

    def _adjacency(self, history: TrainingData, targets: Array) -> Array:
        x = self._sample(history, targets, int(np.clip(PROBES // len(self.sensors), 2, 64)))
        with self._inference():
            if self.network.graph_view:
                return self.network.views(x)[self.network.graph_view].cpu().numpy()
            spreads = torch.from_numpy(history.values.std(0)).to(self.device)
            measured = influence(self._forecast, x, spreads).cpu().numpy() * self.priors.allowed
        return strongest(measured, WEAKEST_INFLUENCE * measured.max())

    def _paper_views(self, history: TrainingData, targets: Array) -> PaperViews:
        x, totals = self._sample(history, targets, VIEWED_WINDOWS), dict[str, Array]()
        with self._inference():
            for batch in x.split(16):
                for name, view in self.network.views(batch).items():
                    totals[name] = totals.get(name, 0) + view.cpu().numpy() * len(batch) / len(x)
            tensors = (
                self.network.embeddings(),
                self.network.codes(self._sample(history, targets, CODED_WINDOWS)),
            )
        embeddings, codes = (
            None if tensor is None else tensor.detach().cpu().numpy() for tensor in tensors
        )
        return PaperViews(
            {name: strongest(view * self.priors.allowed) for name, view in totals.items()},
            embeddings,
            codes,
        )

    def _weights(self) -> dict[str, Array]:
        return {
            f"network.{name}": tensor.cpu().numpy()
            for name, tensor in self.network.state_dict().items()
        }

    def _restore(self, weights: dict[str, Array]) -> None:
        with seeded(0):
            network = self.build(torch.from_numpy(self.priors.allowed))
        network.load_state_dict(
            {n.removeprefix("network."): torch.from_numpy(w) for n, w in weights.items()}
        )
        self.network = network.to(device_to_load_on(self.settings.train.device)).eval()
