"""GSLAD (He et al. 2024): a free probability for every edge, learned with a diffusion GRU forecaster."""

import torch
from torch import Tensor, nn

from sensorgraph.calibration.recipe import Channel, Recipe
from sensorgraph.detectors.contract import forecast_recipes
from sensorgraph.detectors.network import Network, adam, sliding, split
from sensorgraph.detectors.neural import Neural
from sensorgraph.detectors.settings import GsladParameters
from sensorgraph.layers.diffusion import WIDE, DiffusionGru, diffusion_supports
from sensorgraph.layers.graphs import as_adjacency, gumbel_softmax, nearest


class GsladNetwork(Network):
    allowed: Tensor
    prior: Tensor

    def __init__(self, p: GsladParameters, allowed: Tensor) -> None:
        super().__init__()
        self.p, self.matmul_bound = p, p.hidden >= WIDE
        self.logits = nn.Parameter(0.1 * torch.randn(allowed.shape))  # log(π1 / π0)
        self.encoder = DiffusionGru(1, p.hidden, p.degree)
        self.decoder = DiffusionGru(1, p.hidden, p.degree)
        self.readout = nn.Linear(p.hidden, 1)
        self.register_buffer("allowed", allowed, persistent=False)
        self.register_buffer("prior", allowed.float())

    def graph(self) -> Tensor:
        if not self.training:
            return ((self.logits > 0) & self.allowed).to(self.logits.dtype)
        classes = torch.stack([self.logits, torch.zeros_like(self.logits)])
        return gumbel_softmax(classes, self.p.temperature, dim=0)[0] * self.allowed  # Eq. 3

    def forward(self, x: Tensor) -> Tensor:
        """[batch, sensors, window] -> [batch, sensors]"""
        supports = diffusion_supports(self.graph()[None], self.p.degree)  # Eq. 5
        state = self.encoder(x[..., None], supports)[-1]  # Eq. 7 to 10
        state = self.decoder(x[..., -1:, None], supports, state)[0]
        forecast: Tensor = self.readout(state)[..., 0]
        return forecast

    def loss(self, windows: Tensor) -> Tensor:
        x, target = split(windows)
        prediction = nn.functional.l1_loss(self(x).float(), target)  # Eq. 11
        pairs = nn.functional.binary_cross_entropy_with_logits(self.logits, self.prior, reduction="none")  # Eq. 12
        return prediction + self.p.prior_weight * (pairs * self.allowed).sum() / self.allowed.sum().clamp_min(
            1
        )  # Eq. 14

    def errors(self, series: Tensor) -> tuple[list[Tensor], Tensor]:
        x, target = split(sliding(series, self.p.window + 1))
        forecast = self(x)
        return [target - forecast], forecast  # Eq. 15

    def adjacency(self, windows: Tensor) -> Tensor:
        return self.graph() * self.logits.sigmoid()

    def optimisers(self, rate: float) -> list[torch.optim.Optimizer]:
        rest = [parameter for parameter in self.parameters() if parameter is not self.logits]
        return [adam([{"params": rest}, {"params": [self.logits], "lr": self.p.graph_rate}], rate)]


class Gslad(Neural[GsladParameters]):
    def build(self, allowed: Tensor) -> Network:
        return GsladNetwork(self.parameters, allowed)

    def initialise(self, network: Network, series: Tensor) -> None:
        assert isinstance(network, GsladNetwork)
        if self.settings.graph.topology is None:  # a known topology is a better prior
            neighbours = nearest(series.T, network.allowed, self.parameters.neighbours)  # Eq. 13
            network.prior.copy_(as_adjacency(neighbours))

    @property
    def channels(self) -> list[Channel]:
        return [Channel("forecast")]

    def recipes(self) -> dict[str, Recipe]:
        return forecast_recipes("forecast", first="standard")  # Eq. 16, then those of section V-E


DETECTOR = Gslad
