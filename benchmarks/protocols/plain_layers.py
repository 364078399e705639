"""The fast layers as their papers write them, one equation at a time, on the fast layers' own
weights.

They are the baselines of the speed benchmark, and the tests hold the fast layers equal to them.
The papers have no edge gains, so neither do these.
"""

from collections.abc import Callable
from functools import cache, partial

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn.functional import leaky_relu, linear, pad
from torch_geometric.nn import GATConv
from torch_geometric.utils import scatter, softmax

from sensorgraph.detectors.layers.attention import GatedAttention, GraphAttention
from sensorgraph.detectors.layers.convolution import CausalConvolution
from sensorgraph.detectors.layers.diffusion import DiffusionGru
from sensorgraph.detectors.layers.graphs import as_adjacency, with_self_loops
from sensorgraph.detectors.layers.process_gru import ProcessGru


def edge_list(adjacency: Tensor, batch: int) -> Tensor:
    """[source, target] of a batch of windows, as one graph of disjoint copies."""
    edges = adjacency.nonzero().T.flip(0)
    return (edges[:, None] + len(adjacency) * torch.arange(batch)[:, None]).flatten(1)


def graph_attention(
    layer: GraphAttention,
    x: Tensor,
    adjacency: Tensor | None,
    embeddings: Tensor | None = None,
    gains: None = None,
    edges: int | None = None,
) -> Tensor:
    """`edges` only helps the fast layer to choose its path."""
    batch, sensors, _ = x.shape
    index = edge_list(
        torch.ones(sensors, sensors, dtype=torch.bool) if adjacency is None else adjacency, batch
    )
    if embeddings is None:
        weights = {
            "lin.weight": layer.weight.mT.flatten(0, 1),
            "att_dst": layer.vector[None, ..., 0],
            "att_src": layer.vector[None, ..., 1],
        }
        return functional_call(
            _gat_conv(*layer.weight.shape), weights, (x.flatten(0, 1), index)
        ).view(batch, sensors, -1)
    source, target = index
    wx = x.flatten(0, 1) @ layer.weight[0]
    g = torch.cat([wx, embeddings.repeat(batch, 1)], 1)  # FuSAGNet's Eq. 8
    pairs = torch.cat([g.index_select(0, target), g.index_select(0, source)], 1)
    alpha = softmax(leaky_relu(pairs @ layer.vector[0].T.flatten(), 0.2), target)  # Eq. 9 and 10
    # Eq. 7
    return scatter(alpha[:, None] * wx.index_select(0, source), target).view(batch, sensors, -1)


@cache
def _gat_conv(heads: int, inputs: int, width: int) -> GATConv:
    return GATConv(inputs, width, heads, add_self_loops=False, bias=False)


def gated_attention(
    layer: GatedAttention, x: Tensor, embeddings: Tensor, neighbours: Tensor, gains: None = None
) -> Tensor:
    batch, nodes, adjacency = len(x), x.flatten(0, 1), as_adjacency(neighbours)
    source, target = edge_list(with_self_loops(adjacency), batch)
    # Eq. 7
    us = [
        torch.cat([embeddings.repeat(batch, 1), nodes @ w[:-1] + w[-1]], 1) for w in layer.project
    ]
    heads = []
    for u, weight, bias in zip(us, layer.value, layer.value_bias):
        # Eq. 8 and 9
        beta = softmax((u.index_select(0, target) * u.index_select(0, source)).sum(1), target)
        # Eq. 10 sums over the neighbours alone
        beta = beta * ((source != target) | layer.self_message)
        heads.append(
            scatter(
                beta[:, None] * leaky_relu(u @ weight + bias, 0.1).index_select(0, source), target
            )
        )
    u = torch.stack(us).mean(0)
    if layer.gate is not None:
        source, target = edge_list(adjacency, batch)
        most = scatter(layer.pool(u).index_select(0, source), target, reduce="max")
        mean = scatter(u.index_select(0, source), target, reduce="mean")
        gates = layer.gate(torch.cat([u, most, mean], 1)).sigmoid()  # Eq. 12
        heads = [gates[:, [b]] * head for b, head in enumerate(heads)]
    return layer.output(torch.cat([u, *heads], 1)).view_as(x)  # Eq. 10


def causal_convolution(layer: CausalConvolution, x: Tensor) -> Tensor:
    sensors, kernel = layer.weight.shape
    return torch.conv1d(
        pad(x, (kernel - 1, 0)), layer.weight.flip(1)[:, None], layer.bias[:, 0], groups=sensors
    )


def process_gru(layer: ProcessGru, x: Tensor) -> Tensor:
    """One call of `nn.GRU` for each process."""
    stacks = {
        "weight_ih": layer.input_weight,
        "weight_hh": layer.state_weight,
        "bias_ih": layer.input_bias,
        "bias_hh": layer.state_bias,
    }
    unbound = {
        (name, depth): stack.mT.squeeze(2).unbind()
        for name, layers in stacks.items()
        for depth, stack in enumerate(layers)
    }
    outputs, order = [], []
    for process, padded in enumerate(layer.order[::2].tolist()):
        weights = {
            f"{name}_l{depth}{suffix}": stack[2 * process + direction]
            for (name, depth), stack in unbound.items()
            for direction, suffix in enumerate(["", "_reverse"])
        }
        sensors = list(dict.fromkeys(padded))
        outputs.append(
            functional_call(_gru(x.shape[1], len(layer.input_weight)), weights, x[sensors])[0]
        )
        order += sensors
    return torch.cat(outputs)[torch.tensor(order).argsort()]


@cache
def _gru(width: int, layers: int) -> nn.GRU:
    return nn.GRU(width, width // 2, layers, bidirectional=True)


def diffusion_gru(
    layer: DiffusionGru, x: Tensor, supports: Tensor, state: Tensor | None = None
) -> tuple[Tensor, ...]:
    """GSLAD's Eq. 5 and 7 to 10. Of `supports` it takes only the two random walks."""
    batch, sensors, _, inputs = x.shape
    stacked, hidden = supports.unflatten(1, (sensors, -1)), layer.direct.shape[1] // 3
    degree = stacked.shape[2] // 2
    of_input = layer.direct[hidden:-1].view(-1, inputs, 3 * hidden)
    of_state = torch.cat([layer.direct[:hidden], layer.diffused]).view(-1, hidden, 3 * hidden)
    weights, biases = (
        torch.cat([of_input, of_state], 1).flatten(0, 1).T.chunk(3),
        layer.direct[-1].chunk(3),
    )

    def convolve(gate: int, y: Tensor) -> Tensor:
        terms = [y]
        for walk in (stacked[:, :, 0], stacked[:, :, degree]):
            term = y
            for _ in range(degree):
                term = walk @ term
                terms.append(term)
        return linear(torch.cat(terms, 2), weights[gate], biases[gate])

    h, states = x.new_zeros(batch, sensors, hidden) if state is None else state, []
    for step in x.unbind(2):
        reset = convolve(0, torch.cat([step, h], 2)).sigmoid()
        update = convolve(1, torch.cat([step, h], 2)).sigmoid()
        candidate = convolve(2, torch.cat([step, reset * h], 2)).tanh()
        h = update * h + (1 - update) * candidate
        states.append(h)
    return tuple(states)


PLAIN: dict[type, Callable[..., object]] = {
    GraphAttention: graph_attention,
    GatedAttention: gated_attention,
    CausalConvolution: causal_convolution,
    ProcessGru: process_gru,
    DiffusionGru: diffusion_gru,
}


def make_plain(network: nn.Module) -> None:
    for module in network.modules():
        if type(module) in PLAIN:
            module.forward = partial(PLAIN[type(module)], module)
