"""The one training loop: device, precision, seeding, early stopping and progress."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from rich.console import Console
from rich.progress import Progress
from torch import Tensor

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.types import Array
from sensorgraph.detectors.contract import Curve
from sensorgraph.detectors.networks.network import Network, Shift, sliding
from sensorgraph.detectors.settings import NetworkParameters, TrainSettings

CHECK_EVERY = 50  # steps; reading a loss makes the CPU wait for the GPU
VALIDATION_WINDOWS = 1024
FEWEST_STEPS = 32  # in a sampled epoch; a shorter history is gone through more than once


def _is_present(device: str) -> bool:
    kind, _, number = device.partition(":")
    if kind == "cuda":
        return int(number or 0) < torch.cuda.device_count()
    return kind == "cpu" or torch.backends.mps.is_available()


def choose_device(wanted: str) -> torch.device:
    if wanted == "auto":
        return torch.device(next(filter(_is_present, ("cuda", "mps", "cpu"))))
    if not _is_present(wanted):
        raise SensorgraphError(f"train.device: PyTorch finds no {wanted} device here. Set it to auto or cpu.")
    return torch.device(wanted)


def device_to_load_on(trained_on: str) -> torch.device:
    """Choose the device for a loaded model: the one that it was set to, unless that is absent here."""
    return choose_device(trained_on if trained_on != "auto" and _is_present(trained_on) else "auto")


def mixed_precision(precision: str, device: torch.device, network: Network) -> torch.autocast:
    """Return the context for the chosen precision. bfloat16 has float32's range, so no loss scaling is needed."""
    if device.type == "cuda":
        pays = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        pays = device.type == "cpu" and network.matmul_bound and cpu_has_bfloat16()
    enabled = pays if precision == "auto" else precision == "bfloat16"
    return torch.autocast(device.type if enabled else "cpu", torch.bfloat16, enabled)


def cpu_has_bfloat16() -> bool:
    return bool(torch.cpu.get_capabilities().get("avx512_bf16"))


@contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def without_denormals() -> Iterator[None]:
    """Flush denormal numbers to zero within the block.

    An edge that is all but certainly absent has such a weight, and a CPU multiplies those very slowly.
    """
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the random numbers within the block, without disturbing the caller's."""
    with torch.random.fork_rng(range(torch.cuda.device_count())):
        torch.manual_seed(seed)
        yield


class Windows:
    """Cuts batches from one tensor on the device. Only the batch in hand is ever copied."""

    def __init__(self, values: Array, size: int, device: torch.device) -> None:
        self.all, self.size = sliding(torch.from_numpy(values).to(device), size), size

    def ending_at(self, rows: Tensor) -> Tensor:
        return self.all[(rows - self.size + 1).to(self.all.device)]


def spaced(targets: Array, most: int) -> Tensor:
    return torch.from_numpy(targets[:: math.ceil(len(targets) / most)].copy())


def train(
    network: Network,
    windows: Windows,
    training: Array,
    validation: Array,
    name: str,
    parameters: NetworkParameters,
    settings: TrainSettings,
) -> Curve:
    """Train a network, and leave it in evaluation mode with the weights of its best epoch."""
    optimisers = network.optimisers(parameters.rate)
    autocast = mixed_precision(settings.precision, windows.all.device, network)
    size = min(parameters.epoch_windows or len(training), max(len(training), FEWEST_STEPS * parameters.batch))
    checked = spaced(validation, min(VALIDATION_WINDOWS, max(size // 4, parameters.batch)))
    checks = [(rows, _shift(windows, rows, parameters.level_noise)) for rows in checked.split(parameters.batch)]
    curve: Curve = []
    best, best_epoch, best_weights = math.inf, 0, {}
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        bar = progress.add_task(f"Training {name}", total=parameters.epochs * size)
        for epoch in range(1, parameters.epochs + 1):
            order = torch.randperm(max(size, len(training)))[:size] % len(training)
            batches = torch.from_numpy(training)[order].split(parameters.batch)
            total = windows.all.new_zeros(())
            network.train()
            for step, rows in enumerate(batches):
                network.progress = (epoch - 1 + step / len(batches)) / parameters.epochs
                if parameters.decay:
                    _decay(optimisers, network.progress)
                shift = _shift(windows, rows, parameters.level_noise)
                total += network.train_step(windows.ending_at(rows), optimisers, autocast, shift)
                if (step + 1) % CHECK_EVERY == 0:
                    _finite(total, name, epoch)
                progress.advance(bar, len(rows))
            network.eval()
            network.progress = 1.0  # it is judged as it would ship
            with torch.no_grad():
                losses = [network.loss(windows.ending_at(rows), shift) * len(rows) for rows, shift in checks]
            loss = _finite(torch.stack(losses).sum(), name, epoch) / len(checked)
            curve.append(
                {"epoch": epoch, "train_loss": _finite(total, name, epoch) / len(batches), "validation_loss": loss}
            )
            if loss < best:
                best, best_epoch, best_weights = loss, epoch, copy.deepcopy(network.state_dict())
            elif epoch - best_epoch >= parameters.patience:
                break
    network.load_state_dict(best_weights)
    network.zero_grad()
    network.eval()
    return curve


def _shift(windows: Windows, rows: Tensor, spread: float) -> Shift:
    """Draw a small offset for each sensor's whole window. Only the related sensors can tell how large it is."""
    return spread * torch.randn(len(rows), windows.all.shape[1], 1, device=windows.all.device) if spread else 0.0


def _decay(optimisers: list[torch.optim.Optimizer], progress: float) -> None:
    """Lower the learning rates to nothing over the second half of the training."""
    for optimiser in optimisers:
        for group in optimiser.param_groups:
            group["lr"] = group.setdefault("initial_lr", group["lr"]) * min(1, 2 * (1 - progress))


def _finite(loss: Tensor, name: str, epoch: int) -> float:
    if not math.isfinite(value := float(loss)):
        raise SensorgraphError(
            f"{name}: the loss became non-finite ({value}) in epoch {epoch}. "
            f"Lower `models.{name}.rate`, or set `train.precision: float32`."
        )
    return value
