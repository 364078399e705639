"""Graph attention, on a masked dense matrix or on PyTorch Geometric's edge lists.

Both give the same result. Dense is far faster for tens of sensors; edge lists save memory for
hundreds.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from sensorgraph.detectors.layers.graphs import as_adjacency, most_edges, with_self_loops

DENSE_SENSORS = 256
SLOPE = 0.2


@dataclass
class Additive:
    """Additive attention logits.

    LeakyReLU(aᵀ[u_i ⊕ u_j]) splits into a term of the target and a term of the source.
    """

    target: Tensor  # [batch, heads, sensors]
    source: Tensor

    def dense(self) -> Tensor:
        return nn.functional.leaky_relu_(self.target[..., None] + self.source[..., None, :], SLOPE)

    def on(self, target: Tensor, source: Tensor) -> Tensor:
        return nn.functional.leaky_relu(self.target[..., target] + self.source[..., source], SLOPE)


@dataclass
class DotProduct:
    query: Tensor  # [batch, heads, sensors, features]
    key: Tensor
    bias: Tensor  # [sensors, sensors]

    def dense(self) -> Tensor:
        return self.query @ self.key.mT + self.bias

    def on(self, target: Tensor, source: Tensor) -> Tensor:
        return (self.query[:, :, target] * self.key[:, :, source]).sum(-1) + self.bias[
            target, source
        ]


def attention(logits: Additive | DotProduct, adjacency: Tensor | None) -> Tensor:
    """Compute the attention weights, [batch, heads, target, source].

    No adjacency means the complete graph.
    """
    dense = logits.dense()
    if adjacency is not None:
        dense = dense + torch.where(adjacency, 0.0, -torch.inf).to(dense.dtype)
    return dense.softmax(-1)


def attend(
    logits: Additive | DotProduct,
    values: Tensor,
    adjacency: Tensor | None,
    sparse: bool | None = None,
    gains: Tensor | None = None,
    edges: int | None = None,
) -> Tensor:
    """Average `values` [batch, heads or 1, sensors, features] over each sensor's sources, times
    each edge's gain.

    `edges` is the most that the adjacency can have. To count them would make the CPU wait for the
    GPU.
    """
    sensors, features = values.shape[-2:]
    edges = edges or sensors**2
    if sparse is None:
        sparse = sensors > DENSE_SENSORS and edges * features < sensors**2
    if sparse and adjacency is not None:
        from torch_geometric.utils import scatter, softmax

        pairs = torch.nonzero_static(adjacency, size=edges).T  # filled up with -1
        target, source = pairs.clamp(min=0)
        on_edges = logits.on(target, source).masked_fill(pairs[0] < 0, -torch.inf)
        weights = softmax(on_edges, target, num_nodes=sensors, dim=2)
        weights = weights if gains is None else weights * gains[target, source]
        return scatter(weights[..., None] * values[:, :, source], target, dim=2, dim_size=sensors)
    weights = attention(logits, adjacency)
    weights = weights if gains is None else weights * gains
    if values.shape[1] == 1:  # all heads in one product
        return torch.bmm(weights.flatten(1, 2), values[:, 0]).unflatten(1, weights.shape[1:3])
    return weights @ values


def _per_head(x: Tensor, matrices: Tensor) -> Tensor:
    """Multiply [batch, sensors, inputs] by [heads, inputs, outputs] into [batch, heads, sensors,
    outputs].
    """
    return (
        (x @ matrices.transpose(0, 1).flatten(1)).unflatten(-1, (len(matrices), -1)).transpose(1, 2)
    )


class GraphAttention(nn.Module):
    """Averages each sensor's sources by attention.

    z_i = Σ_j α_ij W x_j (Veličković et al. 2018), where α may also see an embedding of each sensor.
    """

    def __init__(self, inputs: int, width: int, heads: int = 1, embedding: int = 0) -> None:
        super().__init__()
        self.width = width
        self.weight = nn.Parameter(
            torch.randn(heads, inputs, width) * (2 / (inputs + width)) ** 0.5
        )
        # a, as [heads, W x then the embedding, target or source]
        self.vector = nn.Parameter(
            torch.randn(heads, width + embedding, 2) / (width + embedding) ** 0.5
        )

    def logits(self, x: Tensor, embeddings: Tensor | None) -> Additive:
        # aᵀW x, without ever forming W x
        folded = torch.bmm(self.weight, self.vector[:, : self.width])
        terms = folded.permute(2, 0, 1).flatten(0, 1) @ x.mT  # [batch, 2 · heads, sensors]
        if embeddings is not None:
            terms = (
                terms + self.vector[:, self.width :].permute(2, 0, 1).flatten(0, 1) @ embeddings.T
            )
        return Additive(*terms.chunk(2, 1))

    def forward(
        self,
        x: Tensor,
        adjacency: Tensor | None,
        embeddings: Tensor | None = None,
        sparse: bool | None = None,
        gains: Tensor | None = None,
        edges: int | None = None,
    ) -> Tensor:
        """Aggregate [batch, sensors, inputs] into [batch, sensors, heads · width]."""
        heads, inputs, width = self.weight.shape
        logits = self.logits(x, embeddings)
        # The sum over sources is linear, so it runs on whichever side of W is narrower.
        if inputs > width:
            return (
                attend(logits, _per_head(x, self.weight), adjacency, sparse, gains, edges)
                .transpose(1, 2)
                .flatten(2)
            )
        mixed = (
            attend(logits, x[:, None], adjacency, sparse, gains, edges).transpose(1, 2).flatten(2)
        )
        return mixed @ (self.weight[0] if heads == 1 else torch.block_diag(*self.weight))


class GatedAttention(nn.Module):
    """STGaAN's aggregator, Eq. 7 to 12.

    A head's features u_i = v_i ⊕ (W x_i + b) are linear in the window, so every layer that reads
    them is folded into a small matrix on the raw window, and u is never formed. Where the paper's u
    has no head, it is the mean over heads.

    A sensor takes part in its own softmax (Eq. 9), but sends itself no message (Eq. 10), unless
    `self_message` is set.
    """

    def __init__(
        self,
        window: int,
        width: int,
        heads: int,
        pooled: int,
        gates: bool,
        self_message: bool = False,
    ) -> None:
        super().__init__()
        self.width, self.self_message = width, self_message
        # last row: b
        self.project = nn.Parameter(torch.randn(heads, window + 1, width) / (window * width) ** 0.5)
        self.value = nn.Parameter(torch.randn(heads, 2 * width, width) / width**0.5)
        self.value_bias = nn.Parameter(torch.zeros(heads, 1, width))
        self.output = nn.Linear((2 + heads) * width, window)
        self.pool = nn.Linear(2 * width, pooled) if gates else None
        self.gate = nn.Linear(4 * width + pooled, heads) if gates else None

    def logits(self, x: Tensor, embeddings: Tensor) -> DotProduct:
        """Compute the attention logits of Eq. 8."""
        x = nn.functional.pad(x, (0, 1), value=1.0)
        return DotProduct(
            _per_head(x, self.project @ self.project.mT), x[:, None], embeddings @ embeddings.T
        )

    def forward(
        self,
        x: Tensor,
        embeddings: Tensor,
        neighbours: Tensor,
        sparse: bool | None = None,
        gains: Tensor | None = None,
    ) -> Tensor:
        """Aggregate [batch, sensors, window] over the graph, keeping that shape."""
        width, adjacency, logits = self.width, as_adjacency(neighbours), self.logits(x, embeddings)
        x = nn.functional.pad(x, (0, 1), value=1.0)
        heads, shared = len(self.project), self.project.mean(0)

        def of_u(weight: Tensor) -> Tensor:
            return x @ (shared @ weight[:, width:].T) + embeddings @ weight[:, :width].T

        fixed = embeddings @ self.value[:, :width] + self.value_bias
        values = nn.functional.leaky_relu_(
            _per_head(x, self.project @ self.value[:, width:]) + fixed, 0.1
        )
        # FC_o is linear too, so each head is narrowed to the output's width before it is summed and
        # gated.
        narrow = self.output.weight[:, 2 * width :].T.unflatten(0, (heads, width))
        values = (
            (values.transpose(0, 1).flatten(1, 2) @ narrow)
            .unflatten(1, x.shape[:2])
            .transpose(0, 1)
        )
        if not self.self_message:
            others = 1 - torch.eye(len(adjacency), dtype=x.dtype, device=x.device)
            gains = others if gains is None else gains * others
        edges = most_edges(neighbours)
        # Eq. 9 and 10
        mixed = attend(logits, values, with_self_loops(adjacency), sparse, gains, edges)

        if self.pool is not None and self.gate is not None:  # Eq. 12
            own, most, mean = self.gate.weight.split(
                [2 * width, self.pool.out_features, 2 * width], 1
            )
            pooled = (of_u(self.pool.weight) + self.pool.bias).transpose(0, 1)
            pooled = (
                pooled.index_select(0, neighbours.flatten())
                .unflatten(0, neighbours.shape)
                .max(1)
                .values
            )
            averaging = adjacency.to(x.dtype) / adjacency.sum(1, keepdim=True)
            gates = (
                of_u(own)
                + pooled.transpose(0, 1) @ most.T
                + averaging @ of_u(mean)
                + self.gate.bias
            )
            mixed = mixed * gates.sigmoid().mT[..., None]
        return of_u(self.output.weight[:, : 2 * width]) + mixed.sum(1) + self.output.bias
