"""Save a training between two steps, so that it can go on to the same weights as if it had never
stopped.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.storage import read_arrays, write_arrays
from sensorgraph.core.training.callbacks import Curve
from sensorgraph.core.training.devices import random_states, set_random_states

LOSSES = ("train_loss", "validation_loss")


@dataclass
class TrainingState:
    """All that changes in a training."""

    network: nn.Module
    optimisers: Sequence[torch.optim.Optimizer]
    device: torch.device
    curve: Curve = field(default_factory=list)  # of the finished epochs
    best_weights: dict[str, Tensor] = field(default_factory=dict)
    # Of the epoch in hand.
    step: int = 0
    rows: Tensor = field(default_factory=lambda: torch.empty(0))
    total_loss: Tensor = field(default_factory=lambda: torch.zeros(()))

    @property
    def best_epoch(self) -> int:
        return int(
            min(self.curve, key=lambda one: one["validation_loss"], default={"epoch": 0})["epoch"]
        )

    @property
    def best_loss(self) -> float:
        return min((one["validation_loss"] for one in self.curve), default=math.inf)

    def save(self, file: Path) -> None:
        tensors = {
            "rows": self.rows,
            "total_loss": self.total_loss,
            "step": torch.tensor(self.step),
        }
        tensors |= _named("network", self.network.state_dict()) | _named("best", self.best_weights)
        tensors |= _named("random", random_states(self.device))
        for number, optimiser in enumerate(self.optimisers):
            for parameter, moments in optimiser.state_dict()["state"].items():
                tensors |= _named(f"optimiser {number}/{parameter}", moments)
        curve = np.array([[one[name] for name in LOSSES] for one in self.curve], float)
        write_arrays(
            file,
            {"curve": curve} | {name: tensor.cpu().numpy() for name, tensor in tensors.items()},
        )

    def restore(self, file: Path) -> None:
        """Take up a saved state.

        Without one that can be read, the training starts from the beginning.
        """
        try:
            tensors = {name: torch.from_numpy(array) for name, array in read_arrays(file).items()}
        except SensorgraphError:
            return
        self.network.load_state_dict(_under("network", tensors))
        for number, optimiser in enumerate(self.optimisers):
            own = _under(f"optimiser {number}", tensors)
            moments = {
                int(index): _under(index, own) for index in {name.partition("/")[0] for name in own}
            }
            optimiser.load_state_dict(optimiser.state_dict() | {"state": moments})
        set_random_states(_under("random", tensors), self.device)
        losses = enumerate(tensors["curve"].tolist(), 1)
        self.curve = [{"epoch": epoch, **dict(zip(LOSSES, own))} for epoch, own in losses]
        self.best_weights, self.step = _under("best", tensors), int(tensors["step"])
        self.rows = tensors["rows"].to(self.device)
        self.total_loss = tensors["total_loss"].to(self.device)


def _named(group: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {f"{group}/{name}": tensor for name, tensor in tensors.items()}


def _under(group: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {
        name.removeprefix(f"{group}/"): tensor
        for name, tensor in tensors.items()
        if name.startswith(f"{group}/")
    }
