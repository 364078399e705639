"""The diffusion GRU of Li et al. (2018), which GSLAD (Eq. 5 to 10) and GReLeN share.

The recurrence has a backward pass of its own. Autograd would keep the diffused state of every step,
several times the state's size; here it is recomputed into one buffer that stays in cache.
"""

from typing import Any

import torch
from torch import Tensor, nn

EPSILON = 1e-6  # a sensor may have no edges
WIDE = 32  # from this hidden size on, matrix products take most of the time


def diffusion_supports(adjacency: Tensor, degree: int, gains: Tensor | None = None) -> Tensor:
    """Compute the powers of both random walks: [graphs, target, source] -> [graphs, sensors · hops,
    sensors].

    Rows are ordered by sensor first, so a product with them views as [sensors, hops · features].
    """
    powers = []
    weighted = adjacency if gains is None else adjacency * gains
    for edges, weights in ((adjacency, weighted), (adjacency.mT, weighted.mT)):
        walk = weights / (edges.sum(-1, keepdim=True) + EPSILON)
        powers.append(walk)
        for _ in range(degree - 1):
            powers.append((powers[-1] @ walk).to(walk.dtype))
    return torch.stack(powers, 2).flatten(1, 2)


class DiffusionGru(nn.Module):
    def __init__(self, inputs: int, hidden: int, degree: int) -> None:
        super().__init__()
        hops = 2 * degree
        scale = ((hops + 1) * (inputs + hidden)) ** -0.5
        # Columns are the reset gate, the update gate and the candidate. `direct` reads a sensor's
        # own state, its own and its diffused input, and a constant 1; `diffused` reads the diffused
        # state.
        self.direct = nn.Parameter(
            scale * torch.randn(hidden + (hops + 1) * inputs + 1, 3 * hidden)
        )
        self.diffused = nn.Parameter(scale * torch.randn(hops * hidden, 3 * hidden))
        # a lone input among many hidden features would otherwise hardly register
        with torch.no_grad():
            self.direct[hidden : hidden + inputs].normal_(std=inputs**-0.5)

    def forward(
        self, x: Tensor, supports: Tensor, state: Tensor | None = None
    ) -> tuple[Tensor, ...]:
        """Run over [batch, sensors, steps, inputs], and return each step's state, [batch, sensors,
        hidden].
        """
        batch, sensors, steps, inputs = x.shape
        spread = torch.bmm(supports.expand(batch, -1, -1), x.flatten(2))  # every step at once
        spread = spread.view(batch, sensors, -1, steps, inputs)
        both = torch.cat([x[:, :, None].to(spread.dtype), spread], 2).permute(3, 0, 1, 2, 4)
        features = nn.functional.pad(both.reshape(steps, batch * sensors, -1), (0, 1), value=1.0)
        tensors = (
            tensor.to(spread.dtype) for tensor in (features, supports, self.direct, self.diffused)
        )
        start = None if state is None else state.flatten(0, 1).to(spread.dtype)
        states = _Recurrence.apply(*tensors, start, torch.is_grad_enabled())
        return tuple(state.unflatten(0, (batch, sensors)) for state in states)


class _Convolution:
    """Computes Eq. 5 for some of the gates, in buffers that every step uses again."""

    def __init__(self, supports: Tensor, direct: Tensor, diffused: Tensor, rows: int) -> None:
        self.batch = rows // supports.shape[2]
        self.hidden = len(diffused) * supports.shape[2] // supports.shape[1]
        self.supports = supports.expand(self.batch, -1, -1)
        self.direct, self.diffused = direct.contiguous(), diffused.contiguous()
        self.operand = direct.new_zeros(rows, len(direct))  # the state, then the step's features
        self.state, self.features = self.operand[:, : self.hidden], self.operand[:, self.hidden :]
        self.windows = self.state.unflatten(0, (self.batch, -1))

    def diffuse(self, scratch: Tensor) -> Tensor:
        torch.bmm(self.supports, self.windows, out=scratch.view(self.batch, -1, self.hidden))
        return scratch

    def __call__(self, scratch: Tensor, has_state: bool) -> Tensor:
        output = self.operand @ self.direct
        return output.addmm_(self.diffuse(scratch), self.diffused) if has_state else output

    def start_backward(self, transposed: Tensor, d_transposed: Tensor) -> None:
        self.transposed, self.d_transposed = transposed, d_transposed
        wide = torch.promote_types(self.direct.dtype, torch.float32)  # for sums over steps
        self.d_direct, self.d_diffused = (
            torch.zeros_like(w, dtype=wide) for w in (self.direct, self.diffused)
        )

    def backward(self, d_output: Tensor, scratch: Tensor, has_state: bool) -> tuple[Tensor, Tensor]:
        """Add to the gradients of the weights and supports, and return those of the state and the
        features.
        """
        self.d_direct += self.operand.T @ d_output
        d_operand = d_output @ self.direct.T
        d_state, d_features = d_operand[:, : self.hidden], d_operand[:, self.hidden :]
        if has_state:
            self.d_diffused += self.diffuse(scratch).T @ d_output
            d_spread = torch.mm(d_output, self.diffused.T, out=scratch).view(
                self.batch, -1, self.hidden
            )
            self.d_transposed.baddbmm_(self.windows, d_spread.mT)
            d_state = torch.bmm(self.transposed, d_spread).flatten(0, 1).add_(d_state)
        return d_state, d_features


def _convolutions(
    supports: Tensor, direct: Tensor, diffused: Tensor, rows: int
) -> list[_Convolution]:
    """Make one convolution for both gates together, and one for the candidate."""
    cut = 2 * direct.shape[1] // 3
    parts = (slice(cut), slice(cut, None))
    return [_Convolution(supports, direct[:, part], diffused[:, part], rows) for part in parts]


class _Recurrence(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        features: Tensor,
        supports: Tensor,
        direct: Tensor,
        diffused: Tensor,
        start: Tensor | None,
        keep: bool,
    ) -> tuple[Tensor, ...]:
        gate, propose = _convolutions(supports, direct, diffused, features.shape[1])
        scratch = features.new_empty(features.shape[1], len(diffused))
        states, saved = [torch.zeros_like(gate.state) if start is None else start], []
        for step, inputs in enumerate(features):
            state, has_state = states[-1], step > 0 or start is not None
            gate.state[:], gate.features[:], propose.features[:] = state, inputs, inputs
            gates = gate(scratch, has_state).sigmoid_()  # Eq. 7 and 9
            reset, update = gates.chunk(2, 1)
            torch.mul(reset, state, out=propose.state)
            candidate = propose(scratch, has_state).tanh_()  # Eq. 8
            states.append(torch.lerp(candidate, state, update))  # Eq. 10
            saved += [state, gates, candidate] if keep else []
        ctx.has_start = start is not None
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(features, supports, direct, diffused, *saved)
        return tuple(states[1:])

    @staticmethod
    def backward(ctx: Any, *d_states: Tensor | None) -> tuple[Tensor | None, ...]:
        features, supports, direct, diffused, *saved = ctx.saved_tensors
        gate, propose = _convolutions(supports, direct, diffused, features.shape[1])
        scratch = features.new_empty(features.shape[1], len(diffused))
        transposed = supports.mT.contiguous().expand(gate.batch, -1, -1)
        d_transposed = torch.zeros_like(transposed, memory_format=torch.contiguous_format)
        for convolution in (gate, propose):
            convolution.start_backward(transposed, d_transposed)

        d_features = torch.empty_like(features)
        d_state = torch.zeros_like(saved[2])
        d_gates = torch.empty_like(saved[1])
        d_reset, d_update = d_gates.chunk(2, 1)
        for step in reversed(range(len(features))):
            state, gates, candidate = saved[3 * step : 3 * step + 3]
            (reset, update), has_state = gates.chunk(2, 1), step > 0 or ctx.has_start
            gate.state[:], gate.features[:], propose.features[:] = (
                state,
                features[step],
                features[step],
            )
            torch.mul(reset, state, out=propose.state)

            d_new = d_state if (d_output := d_states[step]) is None else d_state.add_(d_output)
            d_state = d_new * update
            torch.sub(state, candidate, out=d_update).mul_(d_new)
            d_candidate = torch.ops.aten.tanh_backward(
                d_new.sub_(d_state), candidate, grad_input=d_new
            )
            d_gated, d_features[step] = propose.backward(d_candidate, scratch, has_state)
            torch.mul(d_gated, state, out=d_reset)
            torch.ops.aten.sigmoid_backward(d_gates, gates, grad_input=d_gates)
            d_seen, d_inputs = gate.backward(d_gates, scratch, has_state)
            d_state.addcmul_(d_gated, reset).add_(d_seen)
            d_features[step] += d_inputs

        d_direct = torch.cat([gate.d_direct, propose.d_direct], 1).to(direct.dtype)
        d_diffused = torch.cat([gate.d_diffused, propose.d_diffused], 1).to(direct.dtype)
        d_supports = d_transposed.mT.sum_to_size(supports.shape)
        return (
            d_features,
            d_supports,
            d_direct,
            d_diffused,
            d_state if ctx.has_start else None,
            None,
        )
