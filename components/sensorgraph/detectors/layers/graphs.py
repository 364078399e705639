"""Graph learners."""

import torch
from torch import Tensor, nn


def cosines(vectors: Tensor) -> Tensor:
    unit = nn.functional.normalize(vectors.float(), dim=1)
    with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
        return unit @ unit.T


def nearest(vectors: Tensor, allowed: Tensor, k: int, either_sign: bool = False) -> Tensor:
    """Find each sensor's `k` most similar allowed sources, as indices [sensors, k].

    With fewer candidates the best one repeats, and with none the sensor stands for itself.
    """
    k = max(min(k, len(vectors) - 1), 1)
    all_pairs = cosines(vectors.detach())
    similarity, index = (
        (all_pairs.abs() if either_sign else all_pairs).masked_fill(~allowed, -torch.inf).topk(k)
    )
    itself = torch.arange(len(index), device=index.device)[:, None]
    best = torch.where(similarity[:, :1].isfinite(), index[:, :1], itself)
    return torch.where(similarity.isfinite(), index, best)


def as_adjacency(neighbours: Tensor) -> Tensor:
    sensors = len(neighbours)
    return neighbours.new_zeros(sensors, sensors, dtype=torch.bool).scatter_(1, neighbours, True)


def most_edges(neighbours: Tensor) -> int:
    """Return how many edges these neighbours can make, with self-loops."""
    return neighbours.numel() + len(neighbours)


def with_self_loops(adjacency: Tensor) -> Tensor:
    return adjacency | torch.eye(len(adjacency), dtype=torch.bool, device=adjacency.device)


def gumbel_softmax(logits: Tensor, temperature: float, dim: int) -> Tensor:
    """Draw a differentiable, nearly one-hot sample. Every class draws its own noise."""
    noise = -(-torch.rand_like(logits, dtype=torch.float32).clamp_min(1e-20).log()).log()
    return ((logits + noise) / temperature).softmax(dim)
