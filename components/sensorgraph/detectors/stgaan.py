"""STGaAN (Fan et al. 2024): gated graph attention, a temporal convolution, then a forecaster and a VAE."""

import torch
from torch import Tensor, nn

from sensorgraph.calibration.recipe import Channel, Recipe
from sensorgraph.detectors.contract import forecast_recipes
from sensorgraph.detectors.network import Network, rmse, sliding, split
from sensorgraph.detectors.neural import Neural
from sensorgraph.detectors.settings import StgaanParameters
from sensorgraph.layers.attention import GatedAttention
from sensorgraph.layers.convolution import CausalConvolution
from sensorgraph.layers.graphs import nearest, similarity_graph

MIN_SIGMA = 0.02  # a constant sensor would drive the likelihood to infinity


class StgaanNetwork(Network):
    allowed: Tensor

    def __init__(self, p: StgaanParameters, allowed: Tensor) -> None:
        super().__init__()
        self.p, sensors = p, len(allowed)
        self.embedding = nn.Parameter(torch.randn(sensors, p.embedding) * 0.02)
        self.aggregator = GatedAttention(p.window, p.embedding, p.heads, p.pooled, p.gates)
        nn.init.constant_(self.aggregator.output.bias, 0.5)  # keeps the ReLUs of Eq. 13 alive at the start
        self.convolution = CausalConvolution(sensors, p.window, p.kernel) if p.temporal_convolution else None
        self.forecaster = _mlp(sensors * p.window, p.hidden, sensors)
        if p.reconstruction:
            self.encoder = _mlp(sensors * p.window, p.hidden, 2 * p.latent)
            self.decoder = _mlp(p.latent, p.hidden, 2 * sensors)
        self.register_buffer("allowed", allowed, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        """[batch, sensors, window] -> [batch, sensors · window]"""
        neighbours = nearest(self.embedding, self.allowed, self.p.neighbours)  # Eq. 3 to 5
        features: Tensor = self.aggregator(x, self.embedding, neighbours)  # Eq. 7 to 12
        if self.convolution is not None:
            features = self.convolution(features.relu()).relu()  # Eq. 13
        return features.flatten(1) - 0.5

    def reconstruct(self, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean and deviation of the window's newest row, and the KL divergence of the latent."""
        centre, log_variance = self.encoder(features).float().chunk(2, 1)
        latent = centre + torch.randn_like(centre) * (log_variance / 2).exp() if self.training else centre
        mean, spread = self.decoder(latent).float().chunk(2, 1)
        divergence = (centre.square() + log_variance.exp() - log_variance - 1).sum(1) / 2
        return mean, nn.functional.softplus(spread - 2) + MIN_SIGMA, divergence

    def loss(self, windows: Tensor) -> Tensor:
        x, target = split(windows)
        features = self(x)
        prediction = rmse(self.forecaster(features), target)  # Eq. 15
        if not self.p.reconstruction:
            return prediction
        mean, sigma, divergence = self.reconstruct(features)
        likelihood = (((x[..., -1] - mean) / sigma).square() / 2 + sigma.log()).sum(1)
        reconstruction = (likelihood + divergence).mean() / target.shape[1]  # Eq. 18, per sensor
        return self.p.forecast_weight * prediction + (1 - self.p.forecast_weight) * reconstruction  # Eq. 14

    def errors(self, series: Tensor) -> tuple[list[Tensor], Tensor]:
        # A row is forecast from the window before it, and reconstructed from the window that it ends.
        features, target = self(sliding(series, self.p.window)), series[self.p.window :]
        forecast = self.forecaster(features[:-1])
        if not self.p.reconstruction:
            return [target - forecast], forecast
        mean, sigma, _ = self.reconstruct(features[1:])
        improbability = -(-((target - mean) / sigma).square() / 2).expm1()  # 1 - p, with p's peak at 1
        return [target - forecast, improbability], forecast

    def adjacency(self, windows: Tensor) -> Tensor:
        return similarity_graph(self.embedding, self.allowed, self.p.neighbours)

    def embeddings(self) -> Tensor:
        return self.embedding


def _mlp(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.LeakyReLU(0.1), nn.Linear(hidden, outputs))


class Stgaan(Neural[StgaanParameters]):
    paper_threshold = "pot"

    def build(self, allowed: Tensor) -> Network:
        return StgaanNetwork(self.parameters, allowed)

    @property
    def channels(self) -> list[Channel]:
        return [Channel("forecast")] + [Channel("improbability", signed=False)] * self.parameters.reconstruction

    def recipes(self) -> dict[str, Recipe]:
        gamma = self.parameters.reconstruction_weight * self.parameters.reconstruction
        weights = dict(zip((channel.name for channel in self.channels), (1 / (1 + gamma), gamma / (1 + gamma))))
        return {"joint": Recipe("sum", weights)} | forecast_recipes("forecast", first="norm")  # Eq. 19


DETECTOR = Stgaan
