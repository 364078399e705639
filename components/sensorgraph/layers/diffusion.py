"""The diffusion GRU of Li et al. (2018), which GSLAD (Eq. 5 to 10) and GReLeN share.

The recurrence has a backward pass of its own. Autograd would keep the diffused state of every step,
several times the state's size; here it is recomputed into one buffer that stays in cache.
"""

from typing import Any

import torch
from torch import Tensor, nn

EPSILON = 1e-6  # a sensor may have no edges


def diffusion_supports(adjacency: Tensor, degree: int) -> Tensor:
    """[graphs, target, source] -> I and both random walks' powers, as [graphs, sensors · supports, sensors].

    Rows are ordered by sensor first, so a product with them views as [sensors, supports · features].
    """
    supports = [torch.eye(adjacency.shape[-1], device=adjacency.device).to(adjacency).expand_as(adjacency)]
    for direction in (adjacency, adjacency.mT):
        walk = direction / (direction.sum(-1, keepdim=True) + EPSILON)
        supports.append(walk)
        for _ in range(degree - 1):
            supports.append((supports[-1] @ walk).to(walk.dtype))
    return torch.stack(supports, 2).flatten(1, 2)


class DiffusionGru(nn.Module):
    def __init__(self, inputs: int, hidden: int, degree: int) -> None:
        super().__init__()
        supports = 2 * degree + 1

        def weight(rows: int, columns: int) -> nn.Parameter:
            return nn.Parameter(torch.randn(rows, columns) / (supports * (inputs + hidden)) ** 0.5)

        # Columns are the reset gate, the update gate and the candidate.
        self.input_weight = weight(supports * inputs, 3 * hidden)
        self.bias = nn.Parameter(torch.zeros(1, 3 * hidden))
        self.gate_weight = weight(supports * hidden, 2 * hidden)
        self.candidate_weight = weight(supports * hidden, hidden)
        with torch.no_grad():  # a lone input among many hidden features would otherwise hardly register
            self.input_weight[:inputs].normal_(std=inputs**-0.5)

    def forward(self, x: Tensor, supports: Tensor, state: Tensor | None = None) -> Tensor:
        """[batch, sensors, steps, inputs] -> the state after each step, [steps, batch, sensors, hidden]"""
        batch, sensors, steps, inputs = x.shape
        diffused = torch.bmm(supports.expand(batch, -1, -1), x.flatten(2))  # every step at once
        diffused = diffused.view(batch * sensors, -1, steps, inputs).permute(2, 0, 1, 3).flatten(2)
        weights = torch.cat([self.input_weight, self.bias]), self.gate_weight, self.candidate_weight
        tensors = (nn.functional.pad(diffused, (0, 1), value=1.0), supports, *weights)
        start = None if state is None else state.flatten(0, 1).to(diffused.dtype)
        keep = torch.is_grad_enabled()
        states: Tensor = _Recurrence.apply(*(tensor.to(diffused.dtype) for tensor in tensors), start, keep)
        return states.unflatten(1, (batch, sensors))


class _Diffuser:
    """[batch · sensors, hidden] -> [batch · sensors, supports · hidden], in a buffer that is used again."""

    def __init__(self, supports: Tensor, rows: int, hidden: int) -> None:
        self.batch = rows // supports.shape[2]
        self.supports = supports.expand(self.batch, -1, -1)
        self.stacked = supports.new_empty(self.batch, supports.shape[1], hidden)
        self.flat = self.stacked.view(rows, -1)

    def by_window(self, state: Tensor) -> Tensor:
        return state.view(self.batch, -1, state.shape[-1])

    def __call__(self, state: Tensor) -> Tensor:
        torch.bmm(self.supports, self.by_window(state), out=self.stacked)
        return self.flat


class _Recurrence(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        inputs: Tensor,
        supports: Tensor,
        input_weight: Tensor,
        gate_weight: Tensor,
        candidate_weight: Tensor,
        start: Tensor | None,
        keep: bool,
    ) -> Tensor:
        (steps, rows, _), hidden = inputs.shape, candidate_weight.shape[1]
        diffuse = _Diffuser(supports, rows, hidden)
        into_gates, into_candidate = (
            part.contiguous() for part in input_weight.split([2 * hidden, hidden], 1)
        )
        states, state, saved = inputs.new_empty(steps, rows, hidden), start, []
        for step in range(steps):
            gates, candidate = inputs[step] @ into_gates, inputs[step] @ into_candidate
            if state is not None:  # a zero state adds nothing
                gates.addmm_(diffuse(state), gate_weight)
            reset, update = gates.sigmoid_().chunk(2, 1)  # Eq. 7 and 9
            if state is not None:
                candidate.addmm_(diffuse(reset * state), candidate_weight)
            candidate.tanh_()  # Eq. 8
            previous = torch.zeros_like(candidate) if state is None else state
            state = torch.lerp(candidate, previous, update, out=states[step])  # Eq. 10
            saved += [gates, candidate] if keep else []
        ctx.save_for_backward(
            inputs, supports, input_weight, gate_weight, candidate_weight, start, states, *saved
        )
        return states

    @staticmethod
    def backward(ctx: Any, d_states: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        inputs, supports, input_weight, gate_weight, candidate_weight, start, states, *saved = (
            ctx.saved_tensors
        )
        steps, rows, hidden = states.shape
        diffuse = _Diffuser(supports, rows, hidden)
        transposed = supports.mT.contiguous().expand(diffuse.batch, -1, -1)
        d_supports = torch.zeros_like(transposed, memory_format=torch.contiguous_format)
        # Sums over steps stay in float32 under mixed precision.
        wide = torch.promote_types(states.dtype, torch.float32)
        d_gate_weight, d_candidate_weight = (
            torch.zeros_like(w, dtype=wide) for w in (gate_weight, candidate_weight)
        )
        d_input_weight, d_inputs = torch.zeros_like(input_weight, dtype=wide), torch.empty_like(inputs)

        def through_diffusion(source: Tensor, weight: Tensor, d_weight: Tensor, d_output: Tensor) -> Tensor:
            d_weight += diffuse(source).T @ d_output
            torch.mm(d_output, weight.T, out=diffuse.flat)
            d_supports.baddbmm_(diffuse.by_window(source), diffuse.stacked.mT)
            return torch.bmm(transposed, diffuse.stacked).view(rows, hidden)

        d_state, d_all = torch.zeros_like(states[0]), states.new_empty(rows, 3 * hidden)
        d_gates, d_candidate = d_all.split([2 * hidden, hidden], 1)
        d_reset, d_update = d_gates.chunk(2, 1)
        for step in reversed(range(steps)):
            gates, candidate = saved[2 * step : 2 * step + 2]
            reset, update = gates.chunk(2, 1)
            state = states[step - 1] if step else start
            d_new = d_state.add_(d_states[step])
            d_state = d_new * update
            torch.mul(-candidate if state is None else state - candidate, d_new, out=d_update)
            torch.ops.aten.tanh_backward(d_new.sub_(d_state), candidate, grad_input=d_candidate)
            if state is None:
                d_reset.zero_()
            else:
                d_gated = through_diffusion(reset * state, candidate_weight, d_candidate_weight, d_candidate)
                torch.mul(d_gated, state, out=d_reset)
                d_state.addcmul_(d_gated, reset)
            torch.ops.aten.sigmoid_backward(d_gates, gates, grad_input=d_gates)
            if state is not None:
                d_state += through_diffusion(state, gate_weight, d_gate_weight, d_gates)
            d_input_weight += inputs[step].T @ d_all
            torch.mm(d_all, input_weight.T, out=d_inputs[step])
        d_weights = (d.to(states.dtype) for d in (d_input_weight, d_gate_weight, d_candidate_weight))
        return (
            d_inputs,
            d_supports.mT.sum_to_size(supports.shape),
            *d_weights,
            None if start is None else d_state,
            None,
        )
