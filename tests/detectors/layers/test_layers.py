"""Each fast layer against its plain version, in outputs and in every gradient."""

from functools import partial

import pytest
import torch

from benchmarks.protocols import plain_layers as plain
from sensorgraph.detectors.layers.attention import Additive, GatedAttention, GraphAttention, attend
from sensorgraph.detectors.layers.convolution import CausalConvolution
from sensorgraph.detectors.layers.diffusion import DiffusionGru, diffusion_supports
from sensorgraph.detectors.layers.graphs import (
    as_adjacency,
    gumbel_softmax,
    nearest,
    with_self_loops,
)
from sensorgraph.detectors.layers.process_gru import ProcessGru
from sensorgraph.detectors.layers.wiring import Wiring, against_averaging

BATCH, SENSORS, WINDOW = 3, 7, 5
ALLOWED = ~torch.eye(SENSORS, dtype=torch.bool)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def leaf(*shape):
    return torch.rand(*shape, dtype=torch.double).requires_grad_()


def assert_same(layer, fast, slow, leaves):
    def results(function):
        output = function()
        output = torch.stack(output) if isinstance(output, tuple) else output
        weights = torch.rand(output.shape, generator=torch.Generator().manual_seed(1))
        return output, *torch.autograd.grad(
            (output * weights).sum(), [*leaves, *layer.parameters()]
        )

    layer.double()
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter += 0.1 * torch.randn_like(parameter)  # so that no zero bias hides a mistake
    torch.testing.assert_close(results(fast), results(slow), rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    ("width", "heads", "embedding", "complete"),
    [(8, 1, 4, 0), (8, 2, 0, 0), (3, 2, 0, 0), (8, 2, 0, 1)],
)
def test_graph_attention(sparse, width, heads, embedding, complete):
    layer, x = GraphAttention(WINDOW, width, heads, embedding), leaf(BATCH, SENSORS, WINDOW)
    embeddings = [leaf(SENSORS, embedding)] if embedding else []
    graph = None if complete else with_self_loops(torch.rand(SENSORS, SENSORS) < 0.4)
    slow = partial(plain.graph_attention, layer, x, graph, *embeddings)
    assert_same(layer, partial(layer, x, graph, *embeddings, sparse=sparse), slow, [x, *embeddings])


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(("gates", "self_message"), [(False, False), (True, False), (True, True)])
def test_gated_attention(sparse, gates, self_message):
    layer = GatedAttention(WINDOW, 6, 3, 4, gates, self_message)
    x, embeddings = leaf(BATCH, SENSORS, WINDOW), leaf(SENSORS, 6)
    arguments = x, embeddings, nearest(embeddings, ALLOWED, 3)
    assert_same(
        layer,
        partial(layer, *arguments, sparse),
        partial(plain.gated_attention, layer, *arguments),
        arguments[:2],
    )


@pytest.mark.parametrize("sparse", [False, True])
def test_even_attention_passes_each_message_by_its_gain(sparse):
    graph = with_self_loops(torch.rand(SENSORS, SENSORS) < 0.4)
    gains = torch.randn(SENSORS, SENSORS)
    x = torch.rand(BATCH, 1, SENSORS, WINDOW)
    even = Additive(*torch.zeros(2, BATCH, 1, SENSORS))
    torch.testing.assert_close(
        attend(even, x, graph, sparse, against_averaging(gains, graph)), (gains * graph) @ x
    )


def test_wiring_narrows_to_the_strongest_of_either_sign_and_passes_a_gradient():
    embeddings = torch.randn(SENSORS, 16)
    embeddings[3] = -embeddings[0] + 0.1 * embeddings[3]
    wiring = Wiring(ALLOWED, 1, gains=True)
    assert wiring(embeddings, 0.0).adjacency.all()
    wires = wiring(embeddings.requires_grad_())
    assert wires.neighbours[0].tolist() == [3] and wires.gains[0, 3] < 0
    assert torch.autograd.grad(wires.gains[0, 3], embeddings)[0][[0, 3]].abs().sum() > 0


def test_causal_convolution():
    layer, x = CausalConvolution(SENSORS, WINDOW, 3), leaf(BATCH, SENSORS, WINDOW)
    assert_same(layer, partial(layer, x), partial(plain.causal_convolution, layer, x), [x])


def test_process_gru_with_a_process_of_one():
    layer, x = ProcessGru([0, 1, 0, 2, 0, 1, 0], 6, 3), leaf(SENSORS, 6)
    assert_same(layer, partial(layer, x), partial(plain.process_gru, layer, x), [x])


@pytest.mark.parametrize(
    ("graphs", "inputs", "started"), [(1, 1, False), (1, 1, True), (BATCH, 2, False)]
)
def test_diffusion_gru(graphs, inputs, started):
    layer = DiffusionGru(inputs, 4, 3)
    x = leaf(BATCH, SENSORS, WINDOW, inputs)
    graph = leaf(graphs, SENSORS, SENSORS)
    state = [leaf(BATCH, SENSORS, 4)] * started

    def through(function):
        return lambda: function(x, diffusion_supports(graph, 3), *state)

    assert_same(
        layer, through(layer), through(partial(plain.diffusion_gru, layer)), [x, graph, *state]
    )


def test_supports_walk_both_ways_along_an_edge():
    graph = torch.tensor([[0.0, 1, 1], [0, 0, 0], [0, 0, 0]])  # 1 and 2 feed 0
    forward, backward = diffusion_supports(graph[None], 1).view(3, 2, 3).unbind(1)
    torch.testing.assert_close(forward, graph / 2)
    torch.testing.assert_close(backward, graph.T)


def test_nearest_keeps_to_the_candidates():
    allowed = torch.tensor([[0, 1, 1], [1, 0, 0], [0, 0, 0]], dtype=torch.bool)
    vectors = torch.tensor([[1.0, 0], [0, 1], [1, 0.1]])
    assert nearest(vectors, allowed, 1).flatten().tolist() == [2, 0, 2]
    assert as_adjacency(nearest(vectors, allowed, 2))[:2].equal(allowed[:2])


def test_gumbel_samples_follow_their_probabilities():
    probabilities = torch.tensor([0.7, 0.2, 0.1])
    samples = gumbel_softmax(probabilities.log().expand(20_000, 3), 0.05, dim=1)
    torch.testing.assert_close(samples.mean(0), probabilities, atol=0.015, rtol=0)
