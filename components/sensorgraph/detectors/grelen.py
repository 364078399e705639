"""GReLeN (Zhang et al. 2022): a variational autoencoder whose latent variable is each window's graph."""

import torch
from torch import Tensor, nn

from sensorgraph.calibration.recipe import Channel, Recipe
from sensorgraph.detectors.network import Network, sliding
from sensorgraph.detectors.neural import Neural
from sensorgraph.detectors.settings import GrelenParameters
from sensorgraph.layers.diffusion import WIDE, DiffusionGru, diffusion_supports
from sensorgraph.layers.graphs import gumbel_softmax


class GrelenNetwork(Network):
    allowed: Tensor
    log_prior: Tensor

    def __init__(self, p: GrelenParameters, allowed: Tensor) -> None:
        super().__init__()
        self.p, types = p, len(p.prior)
        self.matmul_bound = p.hidden >= WIDE
        self.features = nn.Linear(p.window, p.width)
        self.query, self.key = (nn.Linear(p.width, types * p.head_width) for _ in range(2))
        # Type 0 is "no edge", and has no decoder.
        self.decoders = nn.ModuleList(
            nn.ModuleList(DiffusionGru(p.hidden if layer else 1, p.hidden, p.degree) for layer in range(p.layers))
            for _ in range(types - 1)
        )
        self.readout = nn.Linear(p.hidden, 1)
        prior = torch.tensor(p.prior)
        self.register_buffer("log_prior", (prior / prior.sum()).log()[:, None, None], persistent=False)
        self.register_buffer("allowed", allowed, persistent=False)

    def encode(self, x: Tensor) -> Tensor:
        """Section 3.4: [batch, sensors, window] -> log q, [batch, types, target, source]"""
        features = self.features(x - 0.5)
        query, key = (
            f(features).unflatten(-1, (-1, self.p.head_width)).transpose(1, 2) for f in (self.query, self.key)
        )
        logits = (query @ key.mT).to(x.dtype) / self.p.head_width**0.5
        return (logits + self.log_prior).log_softmax(1)  # so that an untrained encoder gives the prior

    def decode(self, x: Tensor, graphs: Tensor) -> Tensor:
        """Section 3.6: the mean of each next step, [batch, sensors, window - 1]"""
        outputs = []
        for layers, graph in zip(self.decoders, graphs[:, 1:].unbind(1)):
            supports = diffusion_supports(graph * self.allowed, self.p.degree)
            first, *deeper = layers.children()
            states = first(x[..., :-1, None], supports)
            for layer in deeper:
                states = layer(torch.stack(states, 2), supports)
            outputs.append(states)
        return torch.cat([self.readout(sum(rest, first)) for first, *rest in zip(*outputs)], 2)

    def divergence(self, log_q: Tensor) -> Tensor:
        """The KL divergence of each edge from the prior, [batch, target, source]."""
        return (log_q.exp() * (log_q - self.log_prior)).sum(1) * self.allowed

    def loss(self, windows: Tensor) -> Tensor:
        x = windows[..., 1:]
        log_q = self.encode(x)
        graphs = gumbel_softmax(log_q, self.p.temperature, dim=1) if self.training else log_q.exp()  # section 3.5
        likelihood = (self.decode(x, graphs).float() - x[..., 1:]).square().sum() / (2 * self.p.sigma**2)  # L1
        return (likelihood + self.divergence(log_q).sum()) / x[..., 1:].numel()  # section 3.7

    def edges(self, log_q: Tensor) -> Tensor:
        return -log_q[:, 0].expm1() * self.allowed

    def errors(self, series: Tensor) -> tuple[list[Tensor], None]:
        """Section 4.4. The decoder is not needed."""
        log_q = self.encode(sliding(series, self.p.window))
        edges, trailing = self.edges(log_q), self.p.trailing
        strongest = edges.topk(min(self.p.neighbours, edges.shape[-1]))
        top = torch.zeros_like(edges).scatter_(-1, strongest.indices, strongest.values)

        def change(graph: Tensor) -> Tensor:
            degrees = torch.stack([graph.sum(2), graph.sum(1)])
            return (degrees[:, trailing:] - degrees[:, :-1].unfold(1, trailing, 1).mean(-1)).abs().sum(0)

        recent = edges[trailing:]
        levels = [recent.sum(2), recent.sum(1)]
        return [change(edges), self.divergence(log_q[trailing:]).sum(2), change(top), *levels], None

    def adjacency(self, windows: Tensor) -> Tensor:
        return self.edges(self.encode(windows[..., 1:])).mean(0)


class Grelen(Neural[GrelenParameters]):
    dense_graph = True

    def build(self, allowed: Tensor) -> Network:
        return GrelenNetwork(self.parameters, allowed)

    @property
    def context(self) -> int:
        return self.parameters.window - 1 + self.parameters.trailing

    @property
    def channels(self) -> list[Channel]:
        return [
            Channel(name, signed=False, floor=1e-4) for name in ("degree", "loss", "top_k", "in_degree", "out_degree")
        ]

    def recipes(self) -> dict[str, Recipe]:
        papers = {name: Recipe("sum", {name: 1.0}) for name in ("degree", "loss", "top_k")}
        # Whitening centres the degrees on normal history, so a lasting change keeps counting.
        return papers | {
            "whitened": Recipe("whitened", {"degree": 1, "in_degree": 1, "out_degree": 1}, "scales", shrinkage=0)
        }


DETECTOR = Grelen
