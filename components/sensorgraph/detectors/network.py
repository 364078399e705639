"""What the trainer needs of a network."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn


class Network(nn.Module):
    """Windows are [batch, sensors, window + 1]: the inputs, and last the row that follows them."""

    matmul_bound = False  # whether bfloat16 pays on a CPU that has it

    def loss(self, windows: Tensor) -> Tensor:
        """In evaluation mode it draws nothing at random, and decides early stopping."""
        raise NotImplementedError

    def errors(self, series: Tensor) -> tuple[list[Tensor], Tensor | None]:
        """[context + rows, sensors] -> each channel's errors and the expected values, all [rows, sensors]."""
        raise NotImplementedError

    def adjacency(self, windows: Tensor) -> Tensor:
        raise NotImplementedError

    def embeddings(self) -> Tensor | None:
        return None

    def optimisers(self, rate: float) -> list[torch.optim.Optimizer]:
        return [adam(self.parameters(), rate)]

    def train_step(self, windows: Tensor, optimisers: list[torch.optim.Optimizer], autocast: torch.autocast) -> Tensor:
        with autocast:
            loss = self.loss(windows)
        descend(loss, *optimisers)
        return loss.detach()


def adam(parameters: Iterable[Any], rate: float, betas: tuple[float, float] = (0.9, 0.999)) -> torch.optim.Adam:
    return torch.optim.Adam(parameters, rate, betas, fused=True)


def descend(loss: Tensor, *optimisers: torch.optim.Optimizer) -> None:
    parameters = [p for optimiser in optimisers for group in optimiser.param_groups for p in group["params"]]
    for parameter in parameters:
        parameter.grad = None
    loss.backward(inputs=parameters)
    for optimiser in optimisers:
        optimiser.step()


def sliding(series: Tensor, size: int) -> Tensor:
    """[rows, sensors] -> a view [rows - size + 1, sensors, size]"""
    return series.unfold(0, size, 1)


def split(windows: Tensor) -> tuple[Tensor, Tensor]:
    """The inputs, and the row to forecast."""
    return windows[..., :-1].contiguous(), windows[..., -1]


def rmse(forecast: Tensor, target: Tensor) -> Tensor:
    return (nn.functional.mse_loss(forecast.float(), target) + 1e-12).sqrt()
