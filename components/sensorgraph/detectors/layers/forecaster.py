"""The attention forecaster that GDN and FuSAGNet share."""

from torch import Tensor, nn

from sensorgraph.detectors.layers.attention import GraphAttention
from sensorgraph.detectors.layers.graphs import most_edges
from sensorgraph.detectors.layers.norm import FeatureNorm
from sensorgraph.detectors.layers.wiring import Wires


class AttentionForecaster(nn.Module):
    """Forecasts each sensor by attention over its sources.

    Equation numbers are FuSAGNet's. The batch norms and the dropout come from the authors' code.
    """

    def __init__(self, window: int, embedding: int, batch_norm: bool, dropout: float) -> None:
        super().__init__()
        self.attention = GraphAttention(window, embedding, embedding=embedding)
        self.norms = nn.ModuleList(FeatureNorm(embedding) for _ in range(2)) if batch_norm else None
        self.dropout = dropout
        self.readout = nn.Linear(embedding, 1)

    def forward(self, x: Tensor, embeddings: Tensor, wires: Wires) -> Tensor:
        """Forecast the next row: [batch, sensors, window] -> [batch, sensors]."""
        edges = most_edges(wires.neighbours)
        # Eq. 7 to 10
        features = self.attention(x, wires.adjacency, embeddings, gains=wires.gains, edges=edges)
        if self.norms is None:
            features = features.relu_() * embeddings
        else:
            features = self.norms[1](self.norms[0](features).relu() * embeddings).relu()
        if self.training and self.dropout:
            features = dropped(features, self.dropout)
        forecast: Tensor = self.readout(features)[..., 0]  # Eq. 11
        return forecast


def dropped(x: Tensor, share: float) -> Tensor:
    """Apply dropout. On a CPU, uniform draws are several times as quick as PyTorch's Bernoulli
    draws.
    """
    return x * x.new_empty(x.shape).uniform_().ge_(share).div_(1 - share)
