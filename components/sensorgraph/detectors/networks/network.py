"""What the trainer needs of a network."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from sensorgraph.detectors.layers.frames import Changes, Levels, Loss
from sensorgraph.detectors.settings import NetworkParameters

Shift = Tensor | float  # [batch, sensors, 1]

CACHED_PAIRS = 1 << 18  # that a CPU's cache holds
GPU_PAIRS = 1 << 23  # more keep a GPU busier, and take more of its memory


class Network(nn.Module):
    """The base class of the networks.

    Windows are [batch, sensors, span]: the inputs, and last the row or rows that follow them.
    """

    matmul_bound = False  # whether bfloat16 pays on a CPU that has it
    progress = 1.0  # of the training, from 0
    # the view that shows all that it uses; without one, its influence is measured
    graph_view: str | None = None

    def __init__(self, p: NetworkParameters, sensors: int, papers_loss: Loss) -> None:
        super().__init__()
        self.frame = Changes(sensors) if p.forecast_change else Levels(papers_loss)

    def initialise(self, series: Tensor) -> None:
        """Set whatever it takes from its training rows before the first step."""
        self.frame.fit(series)

    def forecast(self, x: Tensor) -> Tensor:
        """Forecast the next row: [batch, sensors, window] -> [batch, sensors]."""
        raise NotImplementedError

    def loss(self, windows: Tensor, shift: Shift = 0.0) -> Tensor:
        """Compute the training loss.

        `shift` is added to what it sees, not to its targets. In evaluation mode it draws nothing at
        random.
        """
        x, target = split(windows)
        return self.frame.loss(self.forecast(x + shift), target)

    def errors(self, series: Tensor) -> list[Tensor]:
        """Turn [context + rows, sensors] into each channel's errors, as [rows, sensors]."""
        raise NotImplementedError

    def views(self, x: Tensor) -> dict[str, Tensor]:
        """Return the matrices that its paper shows, [target, source], as a mean over these
        inputs.
        """
        raise NotImplementedError

    def codes(self, x: Tensor) -> Tensor | None:
        return None

    def embeddings(self) -> Tensor | None:
        return None

    def optimisers(self, rate: float) -> list[torch.optim.Optimizer]:
        return [adam(self.parameters(), rate)]

    def train_step(
        self,
        windows: Tensor,
        optimisers: list[torch.optim.Optimizer],
        autocast: torch.autocast,
        shift: Shift = 0.0,
    ) -> Tensor:
        with autocast:
            loss = self.loss(windows, shift)
        descend(loss, *optimisers)
        return loss.detach()


def adam(
    parameters: Iterable[Any], rate: float, betas: tuple[float, float] = (0.9, 0.999)
) -> torch.optim.Adam:
    return torch.optim.Adam(parameters, rate, betas, fused=True)


def descend(loss: Tensor, *optimisers: torch.optim.Optimizer) -> None:
    parameters = [
        p for optimiser in optimisers for group in optimiser.param_groups for p in group["params"]
    ]
    for parameter in parameters:
        parameter.grad = None
    loss.backward(inputs=parameters)
    for optimiser in optimisers:
        optimiser.step()


def windows_at_once(sensors: int, device: torch.device) -> int:
    """Return how many windows to take at a time, where each has a number for every pair of
    sensors.
    """
    return max((CACHED_PAIRS if device.type == "cpu" else GPU_PAIRS) // sensors**2, 2)


def sliding(series: Tensor, size: int) -> Tensor:
    """View [rows, sensors] as sliding windows, [rows - size + 1, sensors, size]."""
    return series.unfold(0, size, 1)


def split(windows: Tensor) -> tuple[Tensor, Tensor]:
    """Split windows into the inputs, and the row to forecast."""
    return windows[..., :-1].contiguous(), windows[..., -1]


def rmse(forecast: Tensor, target: Tensor) -> Tensor:
    return (nn.functional.mse_loss(forecast, target) + 1e-12).sqrt()
