"""The one training loop: batches, early stopping, checkpoints and progress."""

import copy
import math
import time
from collections.abc import Iterator
from pathlib import Path

import torch
from rich.console import Console
from rich.progress import Progress
from torch import Tensor

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.training.callbacks import Callbacks, Curve
from sensorgraph.core.training.checkpoint import TrainingState
from sensorgraph.core.training.devices import mixed_precision, uses_bfloat16
from sensorgraph.core.training.settings import TrainSettings
from sensorgraph.core.types import Array
from sensorgraph.detectors.networks.network import Network, Shift, sliding
from sensorgraph.detectors.settings import NetworkParameters

CHECK_EVERY = 50  # steps; reading a loss makes the CPU wait for the GPU
CHECKPOINT_SECONDS = 30  # within an epoch. Each epoch's end is saved too
VALIDATION_WINDOWS = 1024
FEWEST_STEPS = 32  # in a sampled epoch; a shorter history is gone through more than once


class Windows:
    """Cuts batches from one tensor on the device. Only the batch in hand is ever copied."""

    def __init__(self, values: Array, size: int, device: torch.device) -> None:
        self.all, self.size = sliding(torch.from_numpy(values).to(device), size), size

    def ending_at(self, rows: Tensor) -> Tensor:
        return self.all[rows.to(self.all.device) - self.size + 1]


def spaced(targets: Array, most: int) -> Tensor:
    return torch.from_numpy(targets[:: math.ceil(len(targets) / most)].copy())


class Trainer:
    def __init__(
        self,
        network: Network,
        windows: Windows,
        name: str,
        parameters: NetworkParameters,
        settings: TrainSettings,
    ) -> None:
        self.network, self.windows, self.name, self.parameters = network, windows, name, parameters
        self.device = windows.all.device
        self.is_mixed = uses_bfloat16(settings.precision, self.device, network.matmul_bound)
        self.optimisers = network.optimisers(parameters.rate)
        self.state = TrainingState(network, self.optimisers, self.device)

    def train(
        self,
        training: Array,
        validation: Array,
        callbacks: Callbacks = Callbacks(),
        checkpoint: Path | None = None,
    ) -> Curve:
        """Train on some targets, and leave the network in evaluation mode.

        With a `patience` it gets the weights of its best epoch, and otherwise those of its last.
        """
        p, state = self.parameters, self.state
        size = min(p.epoch_windows or len(training), max(len(training), FEWEST_STEPS * p.batch))
        checked = spaced(validation, min(VALIDATION_WINDOWS, max(size // 4, p.batch))).to(
            self.device
        )
        checks = [
            (rows, _shift(self.windows, rows, p.level_noise)) for rows in checked.split(p.batch)
        ]
        callbacks.on_device(str(self.device), "bfloat16" if self.is_mixed else "float32")
        if checkpoint:
            state.restore(checkpoint)
        for figures in state.curve:
            callbacks.on_epoch(figures)

        console, saved = Console(stderr=True), time.monotonic()
        with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
            bar = progress.add_task(f"Training {self.name}", total=1)
            while len(state.curve) < min(p.epochs, state.best_epoch + (p.patience or p.epochs)):
                for done in self._steps(training, size):
                    progress.update(bar, completed=done)
                    if checkpoint and time.monotonic() - saved > CHECKPOINT_SECONDS:
                        state.save(checkpoint)
                        saved = time.monotonic()
                    callbacks.on_step()
                self._end_epoch(checks)
                if checkpoint:
                    state.save(checkpoint)
                    saved = time.monotonic()
                callbacks.on_epoch(state.curve[-1])
        self.network.load_state_dict(state.best_weights)
        self.network.zero_grad()
        self.network.eval()
        return state.curve

    def _steps(self, training: Array, size: int) -> Iterator[float]:
        """Take the remaining steps of the epoch in hand.

        After each, yield the share of the training that is done.
        """
        p, state, network = self.parameters, self.state, self.network
        if not state.step:
            order = torch.randperm(max(size, len(training)))[:size] % len(training)
            # at once, as each copy makes the CPU wait
            state.rows = torch.from_numpy(training)[order].to(self.device)
            state.total_loss = self.windows.all.new_zeros(())
        batches, autocast = state.rows.split(p.batch), mixed_precision(self.device, self.is_mixed)
        network.train()
        for rows in batches[state.step :]:
            network.progress = (len(state.curve) + state.step / len(batches)) / p.epochs
            if p.decay:
                _decay(self.optimisers, network.progress)
            shift = _shift(self.windows, rows, p.level_noise)
            state.total_loss += network.train_step(
                self.windows.ending_at(rows), self.optimisers, autocast, shift
            )
            state.step += 1
            if state.step % CHECK_EVERY == 0:
                self._finite(state.total_loss)
            yield network.progress

    def _end_epoch(self, checks: list[tuple[Tensor, Shift]]) -> None:
        state, network = self.state, self.network
        network.eval()
        network.progress = 1.0  # it is judged as it would ship
        with torch.no_grad():
            losses = [
                network.loss(self.windows.ending_at(rows), shift) * len(rows)
                for rows, shift in checks
            ]
        loss = self._finite(torch.stack(losses).sum()) / sum(len(rows) for rows, _ in checks)
        if loss < state.best_loss or self.parameters.patience is None:
            state.best_weights = copy.deepcopy(network.state_dict())
        train_loss = self._finite(state.total_loss) / state.step
        state.curve.append(
            {"epoch": len(state.curve) + 1, "train_loss": train_loss, "validation_loss": loss}
        )
        state.step = 0

    def _finite(self, loss: Tensor) -> float:
        if not math.isfinite(value := float(loss)):
            raise SensorgraphError(
                f"{self.name}: the loss became non-finite ({value}) in epoch "
                f"{len(self.state.curve) + 1}. Lower `models.{self.name}.rate`, or set "
                "`train.precision: float32`."
            )
        return value


def _shift(windows: Windows, rows: Tensor, spread: float) -> Shift:
    """Draw a small offset for each sensor's whole window.

    Only the related sensors can tell how large it is.
    """
    return (
        spread * torch.randn(len(rows), windows.all.shape[1], 1, device=windows.all.device)
        if spread
        else 0.0
    )


def _decay(optimisers: list[torch.optim.Optimizer], progress: float) -> None:
    """Lower the learning rates to nothing over the second half of the training."""
    for optimiser in optimisers:
        for group in optimiser.param_groups:
            group["lr"] = group.setdefault("initial_lr", group["lr"]) * min(1, 2 * (1 - progress))
