"""The attention forecaster that GDN and FuSAGNet share."""

from torch import Tensor, nn

from sensorgraph.layers.attention import GraphAttention
from sensorgraph.layers.graphs import as_adjacency, nearest, with_self_loops


class AttentionForecaster(nn.Module):
    """Equation numbers are FuSAGNet's."""

    allowed: Tensor

    def __init__(self, window: int, embedding: int, neighbours: int, allowed: Tensor) -> None:
        super().__init__()
        self.neighbours = neighbours
        self.attention = GraphAttention(window, embedding, embedding=embedding)
        self.readout = nn.Linear(embedding, 1)
        self.register_buffer("allowed", allowed, persistent=False)

    def graph(self, embeddings: Tensor) -> Tensor:
        return with_self_loops(as_adjacency(nearest(embeddings, self.allowed, self.neighbours)))  # Eq. 2 and 3

    def forward(self, x: Tensor, embeddings: Tensor, graph: Tensor) -> Tensor:
        """[batch, sensors, window] -> [batch, sensors]"""
        features = self.attention(x, graph, embeddings).relu_()  # Eq. 7 to 10
        return (features * (embeddings * self.readout.weight)).sum(-1) + self.readout.bias  # Eq. 11
