"""Train a relation network. This is the only module of the package that needs PyTorch."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.training.callbacks import Callbacks, Curve
from sensorgraph.core.training.checkpoint import TrainingState
from sensorgraph.core.training.devices import (
    choose_device,
    deterministic,
    threads,
    without_denormals,
)
from sensorgraph.core.training.settings import TrainSettings
from sensorgraph.core.types import Array
from sensorgraph.relations.forward import OUTPUTS, Inputs, Weights, forward
from sensorgraph.relations.initialisation import Examples
from sensorgraph.relations.network import PADDING, RelationNetwork

BATCH, EPOCH_STEPS, WARM_UP_STEPS = 128, 50, 10
DEGREES_OF_FREEDOM = 4.0  # of the Student-t likelihood, whose tails keep outliers from bending it
WEIGHT_DECAY, SPARSITY = 0.02, 0.02
MASKS = 16  # in an epoch. Each costs a system of equations for each target
MOST_HIDDEN = 0.3  # of the sensors, in a random mask
WITHOUT_HABITS = 0.15  # of the rows. It also shows what the habits are worth


@dataclass(frozen=True)
class Schedule:
    """How to train.

    Attributes:
        epochs: Each has `EPOCH_STEPS` steps.
        rate: The highest learning rate. It falls to zero over the last two thirds.
        owners: [columns] the sensor of each. A sensor's columns are hidden together.
        is_input: [columns].
        masked: The share of the rows in which random sensors are hidden.
        inputs_only: The share of the rows in which all but the inputs are hidden.
        is_fine_tuning: If so, the standard deviations and the edges stay as they are.
    """

    epochs: int
    rate: float
    owners: Array
    is_input: Array
    masked: float
    inputs_only: float
    is_fine_tuning: bool = False


class Adjustment(nn.Module):
    """What training adds to a network's weights, and a gate on each edge.

    Changes to the linear path are in whitened sources, and changes to the expected value in units
    of the linear residual. So one learning rate suits tight and loose relations alike.
    """

    def __init__(
        self, network: RelationNetwork, is_fine_tuning: bool, device: torch.device
    ) -> None:
        super().__init__()

        def tensor(array: Array) -> Tensor:
            return torch.tensor(array, dtype=torch.float32, device=device)

        self.start = Weights(*map(tensor, network.weights))
        self.changes = nn.ParameterList(map(torch.zeros_like, self.start))
        self.gates = nn.Parameter(torch.ones_like(self.start.linear), not is_fine_tuning)
        self.is_real = tensor(network.sources[:, None] != PADDING)
        whitening = np.linalg.cholesky(network.precision).swapaxes(1, 2)
        self.whitening = tensor(network.linear_std * whitening)
        output_scale = np.ones((len(whitening), 1, OUTPUTS, 1))
        output_scale[:, :, :1] = network.linear_std[..., None]
        output_scale[:, :, 2:] = not is_fine_tuning
        self.output_scale = tensor(output_scale)

    def forward(self) -> Weights:
        start = self.start
        change = Weights(*self.changes)
        gates = self.gates * self.is_real
        gates_with_doubt = nn.functional.pad(gates, (0, 1), value=1.0)[:, :, None]
        return Weights(
            linear=torch.baddbmm(start.linear, change.linear, self.whitening) * gates,
            first=(start.first + change.first) * gates_with_doubt,
            first_bias=start.first_bias + change.first_bias,
            second=start.second + change.second,
            second_bias=start.second_bias + change.second_bias,
            head=torch.addcmul(start.head, change.head, self.output_scale),
            head_bias=torch.addcmul(start.head_bias, change.head_bias, self.output_scale),
        )


def train(
    network: RelationNetwork,
    examples: Examples,
    schedule: Schedule,
    settings: TrainSettings,
    callbacks: Callbacks = Callbacks(),
    checkpoint: Path | None = None,
) -> tuple[RelationNetwork, Curve]:
    """Train all members at once, starting from a network's weights.

    A training that is stopped goes on from the last epoch in its `checkpoint`.

    Returns:
        The trained network, and each epoch's mean losses on trained and on left-out rows.
    """
    device = choose_device(settings.device)
    callbacks.on_device(str(device), "float32")
    with deterministic(settings.deterministic), threads(settings.threads), without_denormals():
        adjustment = Adjustment(network, schedule.is_fine_tuning, device)
        groups: list[dict[str, Any]] = [
            {"params": adjustment.changes},
            {"params": [adjustment.gates], "weight_decay": 0},
        ]
        optimiser = torch.optim.AdamW(
            groups,
            betas=(0.9, 0.99),
            weight_decay=WEIGHT_DECAY,
            fused=True,
        )
        state = TrainingState(adjustment, [optimiser], device)
        if checkpoint:
            state.restore(checkpoint)
        for figures in state.curve:
            callbacks.on_epoch(figures)

        sampler = Sampler(network, examples, schedule, device)
        for epoch in range(len(state.curve), schedule.epochs):
            batches = sampler.epoch(np.random.default_rng([settings.seed, epoch]))
            losses = _train_epoch(adjustment, optimiser, batches, epoch, schedule, callbacks)
            state.curve.append({"epoch": epoch + 1, **losses})
            if checkpoint:
                state.save(checkpoint)
            callbacks.on_epoch(state.curve[-1])
        weights = Weights(*(tensor.detach().cpu().numpy() for tensor in adjustment()))
    return replace(network, weights=weights), state.curve


@dataclass(frozen=True)
class Batch:
    inputs: Inputs
    observed: Tensor  # [targets, 1, rows]
    is_trained: Tensor  # [targets, members, rows] as 0 or 1
    is_left_out: Tensor


class Sampler:
    """Draws an epoch's rows and masks."""

    def __init__(
        self, network: RelationNetwork, examples: Examples, schedule: Schedule, device: torch.device
    ) -> None:
        self.network = network
        self.examples = examples
        self.schedule = schedule
        self.device = device
        self.may_leave_out = examples.may_leave_out()[..., None]
        # Each target has the same share of the draws, however few readings it has.
        is_known = ~np.isnan(examples.observed)
        shares = is_known @ (1 / is_known.sum(0).clip(1)) / is_known.shape[1]
        self.chances = (shares / shares.sum()).astype(float)

    def epoch(self, random: np.random.Generator) -> list[Batch]:
        network = self.network
        examples = self.examples
        rows = random.choice(len(self.chances), EPOCH_STEPS * BATCH, p=self.chances)
        hidden = self._masks(random, len(rows))
        habit_values = examples.habit_values[rows]
        habit_values[random.random(len(rows)) < WITHOUT_HABITS] = np.nan
        features = network.features(examples.values[rows], habit_values, hidden)
        inputs = network.inputs(*features)

        centre = network.centre[network.targets]
        spread = network.spread[network.targets]
        observed = ((examples.observed[rows] - centre) / spread).T[:, None]
        is_known = ~np.isnan(observed)
        is_left_out = is_known & self.may_leave_out & examples.left_out[:, rows]
        arrays = [*inputs, np.nan_to_num(observed), is_known & ~is_left_out, is_left_out]
        tensors = [torch.from_numpy(array).to(self.device, torch.float32) for array in arrays]
        return [
            Batch(Inputs(*parts[:3]), *parts[3:])
            for parts in zip(*(tensor.split(BATCH, dim=2) for tensor in tensors))
        ]

    def _masks(self, random: np.random.Generator, rows: int) -> Array:
        """Draw a mask of hidden columns for each row."""
        schedule = self.schedule
        shares = random.uniform(0, MOST_HIDDEN, (MASKS, 1))
        masks = (random.random((MASKS, schedule.owners.max() + 1)) < shares)[:, schedule.owners]
        hidden = masks[random.integers(MASKS, size=rows)]
        draws = random.random(rows)
        hidden[draws > schedule.masked] = False
        hidden[draws > 1 - schedule.inputs_only] = ~schedule.is_input
        return np.asarray(hidden)


def _train_epoch(
    adjustment: Adjustment,
    optimiser: torch.optim.Optimizer,
    batches: list[Batch],
    epoch: int,
    schedule: Schedule,
    callbacks: Callbacks,
) -> dict[str, float]:
    all_losses = []
    for step, batch in enumerate(batches, epoch * EPOCH_STEPS):
        remaining = 1 - step / (schedule.epochs * EPOCH_STEPS)
        for group in optimiser.param_groups:
            group["lr"] = schedule.rate * min(1, (step + 1) / WARM_UP_STEPS, 1.5 * remaining)
        expected, std = forward(adjustment(), batch.inputs, torch)
        losses = _student_t_loss(batch.observed - expected, std)
        # A sum over targets and members, so that each trains as if it were alone.
        loss = (losses * batch.is_trained).sum() / BATCH + SPARSITY * adjustment.gates.abs().sum()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        all_losses.append(losses.detach())
        callbacks.on_step()

    def mean_where(masks: list[Tensor]) -> float:
        mask = torch.stack(masks)
        return float((torch.stack(all_losses) * mask).sum() / mask.sum().clip(min=1))

    train_loss = mean_where([batch.is_trained for batch in batches])
    if not np.isfinite(train_loss):
        raise SensorgraphError(
            f"the relation network's loss became {train_loss} in epoch {epoch + 1}. "
            "Leave `prepare.screen` on, or exclude the wild readings of the history."
        )
    validation_loss = mean_where([batch.is_left_out for batch in batches])
    return {"train_loss": train_loss, "validation_loss": validation_loss}


def _student_t_loss(residuals: Tensor, std: Tensor) -> Tensor:
    """Compute the negative log-likelihood, up to a constant."""
    squares = (residuals / std).square() / DEGREES_OF_FREEDOM
    return std.log() + (DEGREES_OF_FREEDOM + 1) / 2 * squares.log1p()
