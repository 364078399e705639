"""Measure what a network really uses: how far each sensor's forecast follows each other sensor."""

from collections.abc import Callable

from torch import Tensor

NUDGE = 0.25  # of a sensor's spread
LEAST_SPREAD = 0.01


def influence(forecast: Callable[[Tensor], Tensor], x: Tensor, spreads: Tensor) -> Tensor:
    """Measure how far each target's forecast moves with each source's window, in their spreads, as
    [target, source].
    """
    before, moved = forecast(x), x.new_empty(len(spreads), len(spreads))
    for source, spread in enumerate(spreads):
        nudged = x.clone()
        nudged[:, source] += NUDGE * spread
        moved[:, source] = (forecast(nudged) - before).abs().mean(0)
    return moved / (NUDGE * spreads.clamp_min(LEAST_SPREAD)[:, None])
