"""GReLeN (Zhang et al. 2022): a variational autoencoder whose latent variable is each window's
graph.
"""

import torch
from torch import Tensor, nn

from sensorgraph.calibration.recipe import ErrorChannel, Recipe
from sensorgraph.detectors.layers.diffusion import WIDE, DiffusionGru, diffusion_supports
from sensorgraph.detectors.layers.frames import SensorReadout, SharedReadout
from sensorgraph.detectors.layers.graphs import gumbel_softmax
from sensorgraph.detectors.layers.wiring import PairWeights
from sensorgraph.detectors.networks.base import NOISY_SHARE, Neural
from sensorgraph.detectors.networks.network import Network, Shift, sliding, windows_at_once
from sensorgraph.detectors.settings import GrelenParameters

WINDOWS_SHARE = 0.3  # of its logits, beside those of the pairs
DEGREES = ("degree", "in_degree", "out_degree")


class ModeFeatures(nn.Module):
    """Tells each sensor's features which mode the plant is in, as a third sensor may be what
    switches a relation.
    """

    def __init__(self, sensors: int, modes: int, width: int) -> None:
        super().__init__()
        self.mode = nn.Linear(sensors, modes)
        # the last are for every mode
        self.features = nn.Parameter(0.3 * torch.randn(modes + 1, sensors, width))

    def forward(self, x: Tensor) -> Tensor:
        """Map [batch, sensors, window] to [batch, sensors, width]."""
        mode = nn.functional.pad(self.mode(x.mean(-1)).tanh(), (0, 1), value=1.0)
        return (mode @ self.features.flatten(1)).unflatten(1, self.features.shape[1:])


class GrelenNetwork(Network):
    allowed: Tensor
    log_prior: Tensor

    def __init__(self, p: GrelenParameters, allowed: Tensor) -> None:
        super().__init__(p, len(allowed), nn.functional.mse_loss)
        self.p, types = p, len(p.prior)
        self.matmul_bound = p.hidden >= WIDE
        self.features = nn.Linear(p.window, p.width)
        self.query, self.key = (nn.Linear(p.width, types * p.head_width) for _ in range(2))
        # Type 0 is "no edge", and has no decoder.
        self.decoders = nn.ModuleList(
            nn.ModuleList(
                DiffusionGru(p.hidden if layer else 1, p.hidden, p.degree)
                for layer in range(p.layers)
            )
            for _ in range(types - 1)
        )
        self.readout = (
            SensorReadout(len(allowed), p.hidden) if p.sensor_readout else SharedReadout(p.hidden)
        )
        self.gains = PairWeights(torch.zeros(types - 1, *allowed.shape)) if p.edge_gains else None
        # The encoder sees two windows, and cannot tell whose they are.
        self.pair_logits = (
            PairWeights(torch.zeros(types, *allowed.shape), pace=10) if p.pair_logits else None
        )
        self.modes = ModeFeatures(len(allowed), p.modes, p.width) if p.modes else None
        prior = torch.tensor(p.prior)
        self.register_buffer(
            "log_prior", (prior / prior.sum()).log()[:, None, None], persistent=False
        )
        self.register_buffer("allowed", allowed, persistent=False)

    def encode(self, x: Tensor) -> Tensor:
        """Encode [batch, sensors, window] as the edges' log q (section 3.4), [batch, types, target,
        source].
        """
        features = self.features(self.frame.inputs(x) / 4 if self.p.forecast_change else x - 0.5)
        if self.modes is not None:
            features = features + self.modes(self.frame.inputs(x))
        query, key = (
            f(features).unflatten(-1, (-1, self.p.head_width)).transpose(1, 2)
            for f in (self.query, self.key)
        )
        logits = (query @ key.mT).to(x.dtype) / self.p.head_width**0.5
        if self.pair_logits is not None:
            logits = self.pair_logits() + WINDOWS_SHARE * self.p.encoder * logits
        # so that an untrained encoder gives the prior
        return (logits + self.log_prior).log_softmax(1)

    def decode(self, x: Tensor, graphs: Tensor) -> Tensor:
        """Predict the mean of the step after each (section 3.6), as [steps, batch, sensors]."""
        inputs, outputs = self.frame.inputs(x)[..., None], []
        gains = [None] * len(self.decoders) if self.gains is None else self.gains().unbind()
        for layers, graph, gain in zip(self.decoders, graphs[:, 1:].unbind(1), gains):
            supports = diffusion_supports(graph * self.allowed, self.p.degree, gain)
            first, *deeper = layers.children()
            states = first(inputs, supports)
            for layer in deeper:
                states = layer(torch.stack(states, 2), supports)
            outputs.append(states)
        steps = torch.stack([self.readout(sum(rest, first)) for first, *rest in zip(*outputs)])
        return self.frame.forecast(x.permute(2, 0, 1), steps)

    def forecast(self, x: Tensor) -> Tensor:
        return self.decode(x[..., 1:], self.encode(x).exp())[-1]

    def divergence(self, log_q: Tensor) -> Tensor:
        """Compute the KL divergence of each edge from the prior, [batch, target, source]."""
        return (log_q.exp() * (log_q - self.log_prior)).sum(1) * self.allowed

    def pooled_divergence(self, log_q: Tensor) -> Tensor:
        """Compute L2 on the mean of the edges' probabilities.

        It fixes how many edges there are, and leaves free which.
        """
        edges = self.allowed.sum()
        mean = ((log_q.exp() * self.allowed).sum((2, 3)) / edges.clamp_min(1)).clamp_min(1e-9)
        return (mean * (mean.log() - self.log_prior.flatten())).sum(1) * edges

    def loss(self, windows: Tensor, shift: Shift = 0.0) -> Tensor:
        seen, targets = windows[..., 1:] + shift, windows[..., 2:].permute(2, 0, 1).flatten(0, 1)
        log_q = self.encode(seen)
        # section 3.5
        graphs = gumbel_softmax(log_q, self.p.temperature, dim=1) if self.training else log_q.exp()
        error = self.frame.loss(self.decode(seen[..., :-1], graphs).flatten(0, 1), targets)
        divergence = (
            self.pooled_divergence(log_q) if self.p.pooled_divergence else self.divergence(log_q)
        )
        return error / (2 * self.p.sigma**2) + divergence.sum() / targets.numel()  # section 3.7

    def edges(self, log_q: Tensor) -> Tensor:
        return -log_q[:, 0].expm1() * self.allowed

    def summarise(self, log_q: Tensor) -> Tensor:
        """Summarise graphs as [batch, 6, sensors]: degrees in and out, the strongest edges' too,
        two divergences.
        """
        edges = self.edges(log_q)
        strongest = edges.topk(min(self.p.neighbours, edges.shape[-1]))
        top = torch.zeros_like(edges).scatter_(-1, strongest.indices, strongest.values)
        degrees = [edges.sum(2), edges.sum(1), top.sum(2), top.sum(1)]
        # the sensors share it equally
        pooled = self.pooled_divergence(log_q)[:, None] / edges.shape[-1]
        return torch.stack(
            [*degrees, self.divergence(log_q).sum(2), pooled.expand_as(degrees[0])], 1
        )

    def errors(self, series: Tensor) -> list[Tensor]:
        """Compute the scores of section 4.4, which need no decoder.

        Each window has its own graphs, so few are held at once.
        """
        windows, trailing = sliding(series, self.p.window), self.p.trailing
        size = windows_at_once(series.shape[1], series.device)
        summaries, forecasts = [], []
        for first in range(0, len(windows), size):
            piece = windows[first : first + size]
            log_q = self.encode(piece)
            summaries.append(self.summarise(log_q))
            # A row is forecast by the graph of the window before, which has not seen it.
            before = slice(max(trailing - 1 - first, 0), len(windows) - 1 - first)
            if self.p.score_forecast and len(piece[before]):
                forecasts.append(self.decode(piece[before, :, 1:], log_q[before].exp())[-1])

        summary = torch.cat(summaries)
        changes = (summary[trailing:, :4] - summary[:-1, :4].unfold(0, trailing, 1).mean(-1)).abs()
        in_degree, out_degree, *_, divergence, pooled = summary[trailing:].unbind(1)
        errors = [
            changes[:, :2].sum(1),
            divergence,
            changes[:, 2:].sum(1),
            in_degree,
            out_degree,
            pooled,
        ]
        if not forecasts:
            return errors
        forecast = torch.cat(forecasts)
        return [*errors, series[-len(forecast) :] - forecast]

    def views(self, x: Tensor) -> dict[str, Tensor]:
        none, *types = self.encode(x).exp().mean(0)
        return {"posterior": 1 - none} | {
            f"type_{number}": edges for number, edges in enumerate(types, 1)
        }


class Grelen(Neural[GrelenParameters]):
    paper_threshold = "quantile"
    event_view = "posterior"

    def build(self, allowed: Tensor) -> Network:
        return GrelenNetwork(self.parameters, allowed)

    @property
    def context(self) -> int:
        return self.parameters.window - 1 + self.parameters.trailing

    @property
    def block(self) -> int:
        """How many rows to score at a time. Each block encodes the trailing windows again."""
        return 32 * self.context

    @property
    def channels(self) -> list[ErrorChannel]:
        names = ("degree", "loss", "top_k", "in_degree", "out_degree", "pooled_loss")
        of_the_graph = [ErrorChannel(name, signed=False, floor=1e-4) for name in names]
        return of_the_graph + [ErrorChannel("forecast")] * self.parameters.score_forecast

    def recipes(self) -> dict[str, Recipe]:
        channel_of = {
            "degree": "degree",
            "loss": "pooled_loss",
            "top_k": "top_k",
            "edge_loss": "loss",
        }
        papers = {rule: Recipe("sum", {channel: 1.0}) for rule, channel in channel_of.items()}
        # Whitening centres the degrees on normal history, so a lasting change keeps counting.
        if self.parameters.score_forecast:
            return papers | self.whitened(
                ["forecast"], DEGREES if self.parameters.encoder else [], NOISY_SHARE
            )
        return papers | {
            "whitened": Recipe("whitened", dict.fromkeys(DEGREES, 1.0), "scales", shrinkage=0)
        }


DETECTOR = Grelen
