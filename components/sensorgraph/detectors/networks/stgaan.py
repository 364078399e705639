"""STGaAN (Fan et al. 2024): gated graph attention, a temporal convolution, then a forecaster and a
VAE.
"""

import torch
from torch import Tensor, nn

from sensorgraph.calibration.recipe import ErrorChannel, Recipe
from sensorgraph.detectors.contract import forecast_recipes
from sensorgraph.detectors.layers.attention import GatedAttention, attention
from sensorgraph.detectors.layers.convolution import CausalConvolution
from sensorgraph.detectors.layers.frames import SensorReadout
from sensorgraph.detectors.layers.wiring import Wiring
from sensorgraph.detectors.networks.base import RECONSTRUCTION_SHARE, Neural
from sensorgraph.detectors.networks.network import Network, Shift, rmse, sliding, split
from sensorgraph.detectors.settings import StgaanParameters

MIN_SIGMA = 0.02  # a constant sensor would drive the likelihood to infinity
MAX_LOG_VARIANCE = 8.0  # a spike in the history would overflow its exponential


class StgaanNetwork(Network):
    def __init__(self, p: StgaanParameters, allowed: Tensor) -> None:
        super().__init__(p, len(allowed), rmse)  # Eq. 15
        self.p, sensors = p, len(allowed)
        self.graph_view = "similarity" if p.edge_gains and p.sensor_readout else None
        self.embedding = nn.Parameter(
            torch.randn(sensors, p.embedding) * (0.1 if p.edge_gains else 0.02)
        )
        self.wiring = Wiring(allowed, p.neighbours, p.edge_gains)
        # the features' usual level keeps the ReLUs of Eq. 13 alive
        self.rest = 4.0 if p.forecast_change else 0.5
        self.aggregator = self._aggregator()
        self.convolution = (
            CausalConvolution(sensors, p.window, p.kernel) if p.temporal_convolution else None
        )
        # The first layers keep the names under which stored models have them.
        self.deeper_aggregators = nn.ModuleList(self._aggregator() for _ in range(p.layers - 1))
        self.deeper_convolutions = nn.ModuleList(
            CausalConvolution(sensors, p.window, p.kernel)
            for _ in range((p.layers - 1) * p.temporal_convolution)
        )
        size = sensors * p.window
        self.forecaster = (
            SensorReadout(sensors, p.window) if p.sensor_readout else _mlp(size, p.hidden, sensors)
        )
        if p.reconstruction:
            self.encoder = _mlp(size, p.hidden, 2 * p.latent)
            self.decoder = _mlp(p.latent, p.hidden, 2 * sensors)

    def _aggregator(self) -> GatedAttention:
        p = self.p
        aggregator = GatedAttention(
            p.window, p.embedding, p.heads, p.pooled, p.gates, p.self_message
        )
        nn.init.constant_(aggregator.output.bias, self.rest)
        return aggregator

    def features(self, x: Tensor) -> Tensor:
        """Apply the attention and the convolution to [batch, sensors, window], keeping that
        shape.
        """
        wires = self.wiring(self.embedding, self.progress)  # Eq. 3 to 5
        inputs = self.frame.inputs(x)
        # Eq. 7 to 12
        features: Tensor = self.aggregator(
            inputs, self.embedding, wires.neighbours, gains=wires.gains
        )
        for aggregator in self.deeper_aggregators:
            features = aggregator(
                features - self.rest, self.embedding, wires.neighbours, gains=wires.gains
            )
        if self.convolution is not None:
            for convolution in (self.convolution, *self.deeper_convolutions):
                features = convolution(features.relu()).relu()  # Eq. 13
        return features - self.rest

    def forecast_from(self, x: Tensor, features: Tensor) -> Tensor:
        output = self.forecaster(features if self.p.sensor_readout else features.flatten(1))
        return self.frame.forecast(x[..., -1], output)

    def forecast(self, x: Tensor) -> Tensor:
        return self.forecast_from(x, self.features(x))

    def reconstruct(self, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the mean and deviation of the window's newest row, and the KL divergence of the
        latent.
        """
        centre, log_variance = self.encoder(features.flatten(1)).float().chunk(2, 1)
        log_variance = log_variance.clamp(max=MAX_LOG_VARIANCE)
        latent = (
            centre + torch.randn_like(centre) * (log_variance / 2).exp()
            if self.training
            else centre
        )
        mean, spread = self.decoder(latent).float().chunk(2, 1)
        divergence = (centre.square() + log_variance.exp() - log_variance - 1).sum(1) / 2
        return mean, nn.functional.softplus(spread - 2) + MIN_SIGMA, divergence

    def loss(self, windows: Tensor, shift: Shift = 0.0) -> Tensor:
        x, target = split(windows)
        features = self.features(x + shift)
        prediction = self.frame.loss(self.forecast_from(x + shift, features), target)
        if not self.p.reconstruction:
            return prediction
        mean, sigma, divergence = self.reconstruct(
            features if self.p.joint_features else features.detach()
        )
        likelihood = (((x[..., -1] - mean) / sigma).square() / 2 + sigma.log()).sum(1)
        reconstruction = (likelihood + divergence).mean() / target.shape[1]  # Eq. 18, per sensor
        # Eq. 14
        return self.p.forecast_weight * prediction + (1 - self.p.forecast_weight) * reconstruction

    def errors(self, series: Tensor) -> list[Tensor]:
        # A row is forecast from the window before it, and reconstructed from the window that it
        # ends.
        x, target = sliding(series, self.p.window), series[self.p.window :]
        features = self.features(x)
        forecast = self.forecast_from(x[:-1], features[:-1])
        if not self.p.reconstruction:
            return [target - forecast]
        mean, sigma, _ = self.reconstruct(features[1:])
        # 1 - p, with p's peak at 1
        improbability = -(-((target - mean) / sigma).square() / 2).expm1()
        return [target - forecast, improbability] + [target - mean] * self.p.score_reconstruction

    def views(self, x: Tensor) -> dict[str, Tensor]:
        logits = self.aggregator.logits(self.frame.inputs(x), self.embedding)
        attended = attention(logits, self.wiring(self.embedding).adjacency).mean((0, 1))  # Eq. 9
        return {"similarity": self.wiring.strengths(self.embedding), "attention": attended}

    def embeddings(self) -> Tensor:
        return self.embedding


def _mlp(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.LeakyReLU(0.1), nn.Linear(hidden, outputs))


class Stgaan(Neural[StgaanParameters]):
    paper_threshold = "pot"

    def build(self, allowed: Tensor) -> Network:
        return StgaanNetwork(self.parameters, allowed)

    @property
    def channels(self) -> list[ErrorChannel]:
        p = self.parameters
        of_the_vae = [ErrorChannel("improbability", signed=False)] + [
            ErrorChannel("vae")
        ] * p.score_reconstruction
        return [ErrorChannel("forecast")] + of_the_vae * p.reconstruction

    def recipes(self) -> dict[str, Recipe]:
        p, gamma = self.parameters, self.parameters.reconstruction_weight
        weights = {"forecast": 1 / (1 + gamma), "improbability": gamma / (1 + gamma)}  # Eq. 19
        joint = Recipe("sum", weights if p.reconstruction else {"forecast": 1.0})
        vae = ["vae"] * (p.reconstruction and p.score_reconstruction)
        return (
            {"joint": joint}
            | forecast_recipes("forecast", first="norm")
            | self.whitened(["forecast"], vae, RECONSTRUCTION_SHARE)
        )


DETECTOR = Stgaan
