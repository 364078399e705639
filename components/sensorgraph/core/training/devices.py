"""Choose where a network runs and in which precision, and make its numbers repeatable."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from sensorgraph.core.errors import SensorgraphError

CPU = torch.device("cpu")


def _is_present(device: str) -> bool:
    kind, _, number = device.partition(":")
    if kind == "cuda":  # a GPU whose driver is too old is counted, but not available
        return torch.cuda.is_available() and int(number or 0) < torch.cuda.device_count()
    return kind == "cpu" or torch.backends.mps.is_available()


def choose_device(wanted: str) -> torch.device:
    """Return the device for a setting.

    Workers share out the GPUs by their `LOCAL_RANK`, as under torchrun.
    """
    device = next(filter(_is_present, ("cuda", "mps", "cpu"))) if wanted == "auto" else wanted
    if not _is_present(device):
        raise SensorgraphError(
            f"train.device: PyTorch finds no {wanted} device here. Set it to auto or cpu."
        )
    if device == "cuda" and (rank := os.environ.get("LOCAL_RANK", "")).isdecimal():
        return torch.device("cuda", int(rank) % torch.cuda.device_count())
    return torch.device(device)


def device_to_load_on(trained_on: str) -> torch.device:
    """Choose the device for a loaded model: the one that it was set to, unless that is absent
    here.
    """
    return choose_device(trained_on if trained_on != "auto" and _is_present(trained_on) else "auto")


def uses_bfloat16(precision: str, device: torch.device, is_matmul_bound: bool) -> bool:
    if precision != "auto":
        return precision == "bfloat16"
    if device.type == "cuda":
        return bool(torch.cuda.is_bf16_supported(including_emulation=False))
    return device.type == "cpu" and is_matmul_bound and cpu_has_bfloat16()


def mixed_precision(device: torch.device, enabled: bool) -> torch.autocast:
    """Return the context for bfloat16. It has float32's range, so no loss scaling is needed."""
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

    An edge that is all but certainly absent has such a weight, and a CPU multiplies those very
    slowly.
    """
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)


@contextmanager
def deterministic(enabled: bool) -> Iterator[None]:
    """Allow only operations that give the same bits each time. On a CPU, ours do anyway."""
    if not enabled or torch.are_deterministic_algorithms_enabled():
        yield
        return
    # cuBLAS is repeatable only with a fixed workspace
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


def random_states(device: torch.device) -> dict[str, Tensor]:
    """Return the states of the CPU's generator and the device's.

    Asking for another would start CUDA.
    """
    own = (
        {}
        if device.type == "cpu"
        else {device.type: torch.get_device_module(device).get_rng_state(device)}
    )
    return {"cpu": torch.get_rng_state(), **own}


def set_random_states(states: dict[str, Tensor], device: torch.device) -> None:
    torch.set_rng_state(states["cpu"])
    if device.type != "cpu" and device.type in states:
        torch.get_device_module(device).set_rng_state(states[device.type], device)


@contextmanager
def seeded(seed: int, device: torch.device = CPU) -> Iterator[None]:
    """Seed the random numbers within the block, without disturbing the caller's."""
    before = random_states(device)
    fresh = {
        kind: torch.Generator(CPU if kind == "cpu" else device).manual_seed(seed) for kind in before
    }
    set_random_states({kind: generator.get_state() for kind, generator in fresh.items()}, device)
    try:
        yield
    finally:
        set_random_states(before, device)
