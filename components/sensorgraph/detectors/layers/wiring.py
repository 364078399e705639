"""Learn which sources each sensor listens to, and the gain of each edge.

The papers average over a sensor's neighbours with positive weights. That cannot say "inflow less
outflow", so the true neighbours serve no better than any others. A gain is a learned, signed factor
on an edge's message.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from sensorgraph.detectors.layers.graphs import as_adjacency, cosines, nearest, with_self_loops

WIDEST = 48  # neighbours at the start of training
NARROW_BY = 0.5  # of the training


@dataclass(frozen=True)
class Wires:
    neighbours: Tensor  # [sensors, k] indices
    adjacency: Tensor  # with self-loops
    gains: Tensor | None


class Wiring(nn.Module):
    """Chooses as each sensor's sources those with the most similar embeddings.

    That choice passes no gradient. With `gains`, the cosine that picks an edge is also its gain, so
    the forecast shapes the graph. Training then starts with many neighbours and narrows, as an edge
    that is never tried cannot be learned.
    """

    allowed: Tensor

    def __init__(self, allowed: Tensor, neighbours: int, gains: bool) -> None:
        super().__init__()
        self.neighbours = neighbours
        self.own_gain = nn.Parameter(torch.ones(len(allowed))) if gains else None
        self.register_buffer("allowed", allowed, persistent=False)

    def forward(self, embeddings: Tensor, progress: float = 1.0) -> Wires:
        if self.own_gain is None:
            neighbours = nearest(embeddings, self.allowed, self.neighbours)
            return Wires(neighbours, with_self_loops(as_adjacency(neighbours)), None)
        spare = max(min(len(embeddings) - 1, WIDEST) - self.neighbours, 0) * max(
            1 - progress / NARROW_BY, 0
        )
        neighbours = nearest(
            embeddings, self.allowed, self.neighbours + round(spare), either_sign=True
        )
        adjacency = with_self_loops(as_adjacency(neighbours))
        gains = cosines(embeddings) * self.allowed + self.own_gain.diag()
        return Wires(neighbours, adjacency, against_averaging(gains, adjacency))

    def strengths(self, embeddings: Tensor) -> Tensor:
        """Return the strengths of the chosen edges, from 0 to 1."""
        similarity = cosines(embeddings)
        strength = (1 + similarity) / 2 if self.own_gain is None else similarity.abs()
        return as_adjacency(self.forward(embeddings).neighbours) * strength


def against_averaging(gains: Tensor, adjacency: Tensor | None) -> Tensor:
    """Undo the division by the number of sources that even attention makes, so a gain means the
    same on any graph.
    """
    return gains * (len(gains) if adjacency is None else adjacency.sum(1, keepdim=True))


class PairWeights(nn.Module):
    """A free number for each pair of sensors.

    It is stored divided by `pace`, so Adam moves it that much faster.
    """

    def __init__(self, start: Tensor, pace: float = 5.0) -> None:
        super().__init__()
        self.pace = pace
        self.weight = nn.Parameter((start + 0.01 * torch.randn_like(start)) / pace)

    def forward(self) -> Tensor:
        return self.weight * self.pace
