"""GDN (Deng and Hooi 2021), a baseline: attention over each sensor's most similar embeddings."""

import torch
from torch import Tensor, nn

from sensorgraph.calibration.recipe import Channel, Recipe
from sensorgraph.detectors.contract import forecast_recipes
from sensorgraph.detectors.network import Network, sliding, split
from sensorgraph.detectors.neural import Neural
from sensorgraph.detectors.settings import GdnParameters
from sensorgraph.layers.forecaster import AttentionForecaster
from sensorgraph.layers.graphs import similarity_graph


class GdnNetwork(Network):
    def __init__(self, p: GdnParameters, allowed: Tensor) -> None:
        super().__init__()
        self.p = p
        self.embedding = nn.Parameter(torch.randn(len(allowed), p.embedding) * 0.02)
        self.forecaster = AttentionForecaster(p.window, p.embedding, p.neighbours, allowed)

    def forward(self, x: Tensor) -> Tensor:
        forecast: Tensor = self.forecaster(x, self.embedding, self.forecaster.graph(self.embedding))
        return forecast

    def loss(self, windows: Tensor) -> Tensor:
        x, target = split(windows)
        return nn.functional.mse_loss(self(x).float(), target)

    def errors(self, series: Tensor) -> tuple[list[Tensor], Tensor]:
        x, target = split(sliding(series, self.p.window + 1))
        forecast = self(x)
        return [target - forecast], forecast

    def adjacency(self, windows: Tensor) -> Tensor:
        return similarity_graph(self.embedding, self.forecaster.allowed, self.p.neighbours)

    def embeddings(self) -> Tensor:
        return self.embedding


class Gdn(Neural[GdnParameters]):
    paper_threshold = "max"

    def build(self, allowed: Tensor) -> Network:
        return GdnNetwork(self.parameters, allowed)

    @property
    def channels(self) -> list[Channel]:
        return [Channel("forecast")]

    def recipes(self) -> dict[str, Recipe]:
        return forecast_recipes("forecast", first="median_iqr", gather="average")


DETECTOR = Gdn
