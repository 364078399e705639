"""GSLAD (He et al. 2024): a free probability for every edge, learned with a diffusion GRU
forecaster.
"""

import torch
from torch import Tensor, nn

from sensorgraph.calibration.recipe import ErrorChannel, Recipe
from sensorgraph.detectors.contract import forecast_recipes
from sensorgraph.detectors.layers.diffusion import WIDE, DiffusionGru, diffusion_supports
from sensorgraph.detectors.layers.frames import SensorReadout, SharedReadout
from sensorgraph.detectors.layers.graphs import as_adjacency, gumbel_softmax, nearest
from sensorgraph.detectors.layers.wiring import PairWeights
from sensorgraph.detectors.networks.base import Neural
from sensorgraph.detectors.networks.network import Network, Shift, adam, sliding, split
from sensorgraph.detectors.settings import GsladParameters


class GsladNetwork(Network):
    allowed: Tensor
    prior: Tensor

    def __init__(self, p: GsladParameters, allowed: Tensor, knows_topology: bool) -> None:
        super().__init__(p, len(allowed), nn.functional.l1_loss)  # Eq. 11
        self.p, self.matmul_bound, self.knows_topology = p, p.hidden >= WIDE, knows_topology
        self.logits = nn.Parameter(0.1 * torch.randn(allowed.shape))  # log(π1 / π0)
        self.gains = PairWeights(torch.zeros(allowed.shape)) if p.edge_gains else None
        self.encoder = DiffusionGru(1, p.hidden, p.degree)
        self.decoder = DiffusionGru(1, p.hidden, p.degree)
        self.readout = (
            SensorReadout(len(allowed), p.hidden) if p.sensor_readout else SharedReadout(p.hidden)
        )
        self.register_buffer("allowed", allowed, persistent=False)
        self.register_buffer("prior", allowed.float())

    def initialise(self, series: Tensor) -> None:
        super().initialise(series)
        if not self.knows_topology:  # which is a better prior
            # Eq. 13
            self.prior.copy_(as_adjacency(nearest(series.T, self.allowed, self.p.neighbours)))

    def graph(self) -> Tensor:
        if not self.training:
            return ((self.logits > 0) & self.allowed).to(self.logits.dtype)
        classes = torch.stack([self.logits, torch.zeros_like(self.logits)])
        return gumbel_softmax(classes, self.p.temperature, dim=0)[0] * self.allowed  # Eq. 3

    def forecast(self, x: Tensor) -> Tensor:
        gains = None if self.gains is None else self.gains()
        supports = diffusion_supports(self.graph()[None], self.p.degree, gains)  # Eq. 5
        inputs = self.frame.inputs(x)[..., None]
        state = self.encoder(inputs, supports)[-1]  # Eq. 7 to 10
        state = self.decoder(inputs[:, :, -1:], supports, state)[0]
        return self.frame.forecast(x[..., -1], self.readout(state))

    def loss(self, windows: Tensor, shift: Shift = 0.0) -> Tensor:
        # Eq. 12
        pairs = nn.functional.binary_cross_entropy_with_logits(
            self.logits, self.prior, reduction="none"
        )
        from_prior = (pairs * self.allowed).sum() / self.allowed.sum().clamp_min(1)
        return super().loss(windows, shift) + self.p.prior_weight * from_prior  # Eq. 14

    def errors(self, series: Tensor) -> list[Tensor]:
        x, target = split(sliding(series, self.p.window + 1))
        forecast = self.forecast(x)
        return [target - forecast]  # Eq. 15

    def views(self, x: Tensor) -> dict[str, Tensor]:
        return {"probability": self.graph() * self.logits.sigmoid(), "prior": self.prior}

    def optimisers(self, rate: float) -> list[torch.optim.Optimizer]:
        rest = [parameter for parameter in self.parameters() if parameter is not self.logits]
        return [adam([{"params": rest}, {"params": [self.logits], "lr": self.p.graph_rate}], rate)]


class Gslad(Neural[GsladParameters]):
    paper_threshold = "pot"

    def build(self, allowed: Tensor) -> Network:
        return GsladNetwork(self.parameters, allowed, self.settings.graph.topology is not None)

    @property
    def channels(self) -> list[ErrorChannel]:
        return [ErrorChannel("forecast")]

    def recipes(self) -> dict[str, Recipe]:
        papers = forecast_recipes("forecast", first="standard")  # Eq. 16, then those of section V-E
        return papers | self.whitened(["forecast"])


DETECTOR = Gslad
