"""What a network is shown, what its output means, and how its error is weighed."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

Loss = Callable[[Tensor, Tensor], Tensor]

GAIN = 4.0  # a scaled sensor spreads by about a quarter
STEP = 0.1  # and moves far less from one row to the next


class Levels(nn.Module):
    """Frames a forecast as the papers do: scaled values in, and scaled values out."""

    def __init__(self, loss: Loss) -> None:
        super().__init__()
        self.papers_loss = loss

    def fit(self, series: Tensor) -> None:
        """Take any statistics from the training rows, [rows, sensors]."""

    def inputs(self, x: Tensor) -> Tensor:
        return x

    def forecast(self, last: Tensor, output: Tensor) -> Tensor:
        return output

    def level(self, output: Tensor) -> Tensor:
        """Convert an output that is a whole row, [batch, sensors], from the terms of `inputs`."""
        return output

    def loss(self, forecast: Tensor, target: Tensor) -> Tensor:
        """Compute the loss of a forecast against its target, both [batch, sensors]."""
        return self.papers_loss(forecast.float(), target)


class Changes(Levels):
    """Frames a forecast as each sensor's change, from centred values.

    A short training is otherwise spent on learning to copy.
    """

    mean: Tensor

    def __init__(self, sensors: int) -> None:
        super().__init__(_mean_of_roots)
        self.register_buffer("mean", torch.zeros(sensors, 1))

    def fit(self, series: Tensor) -> None:
        self.mean.copy_(series.mean(0)[:, None])

    def inputs(self, x: Tensor) -> Tensor:
        return (x - self.mean) * GAIN

    def forecast(self, last: Tensor, output: Tensor) -> Tensor:
        return last + STEP * output

    def level(self, output: Tensor) -> Tensor:
        return output / GAIN + self.mean.T


def _mean_of_roots(forecast: Tensor, target: Tensor) -> Tensor:
    """Average each sensor's own RMSE, so that the noisiest do not drown the rest."""
    return ((forecast - target).square().mean(0) + 1e-6).sqrt().mean()


class SensorReadout(nn.Module):
    """Maps [batch, sensors, features] to [batch, sensors], by weights that all share plus each
    sensor's own.
    """

    def __init__(self, sensors: int, features: int) -> None:
        super().__init__()
        self.shared = nn.Parameter(0.05 * torch.randn(features) / features**0.5)
        self.own = nn.Parameter(torch.zeros(sensors, features))
        self.bias = nn.Parameter(torch.zeros(sensors))

    def forward(self, x: Tensor) -> Tensor:
        return (x * (self.shared + self.own)).sum(-1) + self.bias


class SharedReadout(nn.Linear):
    """Maps [batch, sensors, features] to [batch, sensors], by shared weights alone."""

    def __init__(self, features: int) -> None:
        super().__init__(features, 1)

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x)[..., 0]
