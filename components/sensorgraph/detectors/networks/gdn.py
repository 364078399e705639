"""GDN (Deng and Hooi 2021), a baseline: attention over each sensor's most similar embeddings."""

import torch
from torch import Tensor, nn

from sensorgraph.calibration.recipe import ErrorChannel, Recipe
from sensorgraph.detectors.contract import forecast_recipes
from sensorgraph.detectors.layers.forecaster import AttentionForecaster
from sensorgraph.detectors.layers.wiring import Wiring
from sensorgraph.detectors.networks.base import Neural
from sensorgraph.detectors.networks.network import Network, sliding, split
from sensorgraph.detectors.settings import GdnParameters


class GdnNetwork(Network):
    def __init__(self, p: GdnParameters, allowed: Tensor) -> None:
        super().__init__(p, len(allowed), nn.functional.mse_loss)
        self.p, self.graph_view = p, "similarity" if p.edge_gains else None
        self.embedding = nn.Parameter(torch.randn(len(allowed), p.embedding) * 0.1)
        self.wiring = Wiring(allowed, p.neighbours, p.edge_gains)
        self.forecaster = AttentionForecaster(p.window, p.embedding, p.batch_norm, p.dropout)

    def forecast(self, x: Tensor) -> Tensor:
        output = self.forecaster(
            self.frame.inputs(x), self.embedding, self.wiring(self.embedding, self.progress)
        )
        return self.frame.forecast(x[..., -1], output)

    def errors(self, series: Tensor) -> list[Tensor]:
        x, target = split(sliding(series, self.p.window + 1))
        forecast = self.forecast(x)
        return [target - forecast]

    def views(self, x: Tensor) -> dict[str, Tensor]:
        return {"similarity": self.wiring.strengths(self.embedding)}

    def embeddings(self) -> Tensor:
        return self.embedding


class Gdn(Neural[GdnParameters]):
    paper_threshold = "max"

    def build(self, allowed: Tensor) -> Network:
        return GdnNetwork(self.parameters, allowed)

    @property
    def channels(self) -> list[ErrorChannel]:
        return [ErrorChannel("forecast")]

    def recipes(self) -> dict[str, Recipe]:
        return forecast_recipes("forecast", first="median_iqr", gather="average") | self.whitened(
            ["forecast"]
        )


DETECTOR = Gdn
