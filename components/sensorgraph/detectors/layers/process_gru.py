"""A bidirectional GRU for each process, run along its sensors, with all of them stepped
together.
"""

import torch
from torch import Tensor, nn


class ProcessGru(nn.Module):
    order: Tensor
    place: Tensor

    def __init__(self, process_of: list[int], width: int, layers: int) -> None:
        super().__init__()
        members = [
            [s for s, p in enumerate(process_of) if p == process]
            for process in sorted(set(process_of))
        ]
        steps, hidden = max(map(len, members)), width // 2
        # One sequence for each process and direction. Padding comes last in both, so it reaches no
        # output.
        sequences = [run for sensors in members for run in (sensors, sensors[::-1])]
        place = [[0, 0] for _ in process_of]
        for number, run in enumerate(sequences):
            for step, sensor in enumerate(run):
                place[sensor][number % 2] = number * steps + step
        order = [run + run[-1:] * (steps - len(run)) for run in sequences]
        self.register_buffer("order", torch.tensor(order), persistent=False)
        self.register_buffer("place", torch.tensor(place), persistent=False)

        def parameters(*shape: int) -> nn.ParameterList:
            bound = hidden**-0.5
            return nn.ParameterList(
                torch.empty(len(order), *shape).uniform_(-bound, bound) for _ in range(layers)
            )

        # Gates are ordered reset, update, new, as in `nn.GRU`.
        self.input_weight = parameters(width, 3 * hidden)
        self.input_bias = parameters(1, 3 * hidden)
        self.state_weight = parameters(hidden, 3 * hidden)
        self.state_bias = parameters(1, 3 * hidden)

    def forward(self, x: Tensor) -> Tensor:
        """Mix the embeddings [sensors, width] within each process, keeping that shape."""
        for input_weight, input_bias, weight, bias in zip(
            self.input_weight, self.input_bias, self.state_weight, self.state_bias
        ):
            hidden = weight.shape[1]
            # [sequences, steps, 3 · hidden]
            inputs = torch.baddbmm(input_bias, _rows(x, self.order), input_weight)
            gate_inputs, new_inputs = inputs.split([2 * hidden, hidden], 2)
            state, states = inputs.new_zeros(len(inputs), 1, hidden), []
            for gate_input, new_input in zip(gate_inputs.split(1, 1), new_inputs.split(1, 1)):
                gate_state, new_state = torch.baddbmm(bias, state, weight).split(
                    [2 * hidden, hidden], 2
                )
                reset, update = (gate_input + gate_state).sigmoid_().chunk(2, 2)
                state = torch.addcmul(new_input, reset, new_state).tanh_().lerp(state, update)
                states.append(state)
            x = _rows(torch.cat(states, 1).flatten(0, 1), self.place).flatten(1)
        return x


def _rows(x: Tensor, index: Tensor) -> Tensor:
    return x.index_select(0, index.flatten()).unflatten(0, index.shape)
