"""FuSAGNet (Han and Woo 2022): a sparse autoencoder feeds an attention forecaster, and both are trained together."""

from typing import Self

import torch
from torch import Tensor, nn

from sensorgraph.calibration.recipe import Channel, Recipe
from sensorgraph.detectors.contract import forecast_recipes
from sensorgraph.detectors.network import Network, rmse, sliding, split
from sensorgraph.detectors.neural import Neural
from sensorgraph.detectors.settings import FusagnetParameters
from sensorgraph.layers.forecaster import AttentionForecaster
from sensorgraph.layers.graphs import similarity_graph
from sensorgraph.layers.process_gru import ProcessGru


class FusagnetNetwork(Network):
    def __init__(self, p: FusagnetParameters, allowed: Tensor, process_of: list[int]) -> None:
        super().__init__()
        self.p = p
        size = len(allowed) * p.window
        self.embedding = nn.Parameter(torch.randn(len(allowed), p.embedding) * 0.1)
        self.recurrent = ProcessGru(process_of, p.embedding, p.gru_layers) if p.recurrent_embedding else nn.Identity()
        self.forecaster = AttentionForecaster(p.window, p.embedding, p.neighbours, allowed)
        self.frozen: tuple[Tensor, Tensor] | None = None
        if p.autoencoder:
            self.encoder, self.decoder = nn.Linear(size, size), nn.Linear(size, size)
            with torch.no_grad():  # start near the identity, so that sensor i's code is about sensor i
                self.encoder.weight.mul_(0.1).diagonal().add_(4)
                self.encoder.bias.fill_(-2)
                self.decoder.weight.mul_(0.1).diagonal().add_(1)

    def train(self, mode: bool = True) -> Self:
        self.frozen = None
        return super().train(mode)

    def embeddings(self) -> Tensor:
        embeddings: Tensor = self.recurrent(self.embedding)  # Eq. 1
        return embeddings

    def structure(self) -> tuple[Tensor, Tensor]:
        """The embeddings and their graph, which are constants while scoring."""
        if self.frozen is not None:
            return self.frozen
        embeddings = self.embeddings()
        structure = embeddings, self.forecaster.graph(embeddings)
        if not (self.training or torch.is_grad_enabled()):
            self.frozen = structure
        return structure

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The forecast, the sparse code and the reconstruction."""
        code = reconstruction = x
        if self.p.autoencoder:
            code = self.encoder(x.flatten(1)).sigmoid().view_as(x)
            reconstruction = self.decoder(code.flatten(1)).view_as(x)
        return self.forecaster(code, *self.structure()), code, reconstruction

    def loss(self, windows: Tensor) -> Tensor:
        p, (x, target) = self.p, split(windows)
        forecast, code, reconstruction = self(x + p.noise * torch.randn_like(x) if self.training else x)
        if not p.autoencoder:
            return rmse(forecast, target)  # Eq. 13
        rho, active = p.sparsity, code.float().mean(0).clamp(1e-6, 1 - 1e-6)  # Eq. 4
        divergence = rho * (rho / active).log() + (1 - rho) * ((1 - rho) / (1 - active)).log()  # Eq. 6
        autoencoder = nn.functional.mse_loss(reconstruction.float(), x) + p.sparsity_weight * divergence.mean()  # Eq. 5
        return p.forecast_weight * rmse(forecast, target) + (1 - p.forecast_weight) * autoencoder  # Eq. 12

    def errors(self, series: Tensor) -> tuple[list[Tensor], Tensor]:
        x, target = split(sliding(series, self.p.window + 1))
        forecast, _, reconstruction = self(x)
        return [target - forecast] + [(x - reconstruction).abs().amax(-1)] * self.p.autoencoder, forecast

    def adjacency(self, windows: Tensor) -> Tensor:
        return similarity_graph(self.structure()[0], self.forecaster.allowed, self.p.neighbours)


class Fusagnet(Neural[FusagnetParameters]):
    paper_threshold = "max"

    def build(self, allowed: Tensor) -> Network:
        names = sorted(set(self.priors.processes))
        return FusagnetNetwork(self.parameters, allowed, [names.index(name) for name in self.priors.processes])

    @property
    def channels(self) -> list[Channel]:
        return [Channel("forecast")] + [Channel("reconstruction", signed=False)] * self.parameters.autoencoder

    def recipes(self) -> dict[str, Recipe]:
        forecast_alone = forecast_recipes("forecast", first="median_iqr", gather="average")  # Eq. 14
        if not self.parameters.autoencoder:
            return forecast_alone
        weight = self.parameters.forecast_weight
        both = Recipe("weighted_harmonic", {"forecast": weight, "reconstruction": 1 - weight}, "average")  # Eq. 15
        return {"weighted_harmonic": both} | forecast_alone


DETECTOR = Fusagnet
