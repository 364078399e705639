"""The relation network's forward pass, for NumPy arrays and PyTorch tensors alike.

Each target has a small network of its own for each member of the ensemble, and all of them run in
one batch of matrix products. With x the target's standardised sources:

    units    = tanh(first · [clip(x), doubt])
    units    = units + relu(second · units)
    a,b,c,d  = head · units
    expected = linear · x + a + b · hidden_std
    variance = exp(2c) + (exp(d) · hidden_std)² + LEAST_STD²

Only the linear path continues beyond the history's range. `hiding.py` explains `hidden_std` and
`doubt`, which are zero while every source is visible.
"""

from types import ModuleType
from typing import Any, NamedTuple

# of a column's standard deviation. With less, a change of rounding would be an incident
LEAST_STD = 0.015
OUTPUTS = 4

Tensor = Any  # of NumPy or of PyTorch


class Weights(NamedTuple):
    linear: Tensor  # [targets, members, sources]
    first: Tensor  # [targets, members, units, sources + 1]
    first_bias: Tensor  # [targets, members, units, 1]
    second: Tensor  # [targets, members, units, units]
    second_bias: Tensor  # [targets, members, units, 1]
    head: Tensor  # [targets, members, OUTPUTS, units]
    head_bias: Tensor  # [targets, members, OUTPUTS, 1]


class Inputs(NamedTuple):
    values: Tensor  # [targets, sources, rows], with a stand-in for each hidden source
    clipped: Tensor  # [targets, sources + 1, rows] to the history's range, and then the doubt
    hidden_std: Tensor  # [targets, 1, rows]


def forward(weights: Weights, inputs: Inputs, library: ModuleType) -> tuple[Tensor, Tensor]:
    """Compute each member's expected value and standard deviation.

    Args:
        weights: The network's.
        inputs: Some rows.
        library: `numpy` or `torch`, whichever the arrays belong to.

    Returns:
        Two standardised arrays of [targets, members, rows].
    """
    targets, members, width, _ = weights.first.shape
    units = weights.first.reshape(targets, members * width, -1) @ inputs.clipped
    units = library.tanh(units.reshape(targets, members, width, -1) + weights.first_bias)
    units = units + (weights.second @ units + weights.second_bias).clip(min=0)
    outputs = weights.head @ units + weights.head_bias
    correction, hidden_correction, log_std, log_gain = library.moveaxis(outputs, 2, 0)

    expected = weights.linear @ inputs.values + correction + hidden_correction * inputs.hidden_std
    variance = library.exp(2 * log_std) + (library.exp(log_gain) * inputs.hidden_std) ** 2
    return expected, library.sqrt(variance + LEAST_STD**2)
