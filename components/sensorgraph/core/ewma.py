"""Compute exponential moving averages, a block of rows at a time."""

from functools import lru_cache

import numpy as np

from sensorgraph.core.types import Array

SMOOTHED_AT_ONCE = 16
NEGLIGIBLE = 1e-100  # products of smaller weights underflow, which is slow


def smooth(rows: Array, state: Array, rate: float) -> Array:
    """Compute an exponential moving average of finite [rows, columns], which leaves its last value
    in `state`.
    """
    weights, fading = _smoothing(rate)
    smoothed, whole = np.empty(rows.shape), len(rows) // SMOOTHED_AT_ONCE * SMOOTHED_AT_ONCE
    if whole:
        blocks = smoothed[:whole].reshape(-1, SMOOTHED_AT_ONCE, rows.shape[1])
        np.matmul(weights, rows[:whole].reshape(blocks.shape), out=blocks)
        # What each block inherits is itself a moving average, of the blocks' own last values.
        lost, before = 1 - fading[-1, 0], state.copy()
        inherited = np.vstack([before, smooth(blocks[:, -1] / lost, state, lost)[:-1]])
        blocks += fading * inherited[:, None]
    if rest := len(rows) - whole:
        smoothed[whole:] = weights[:rest, :rest] @ rows[whole:] + fading[:rest] * state
        state[:] = smoothed[-1]
    return smoothed


@lru_cache
def _smoothing(rate: float) -> tuple[Array, Array]:
    """Return what each row of a block takes from each row up to it, and from the average before the
    block.
    """
    steps = np.arange(SMOOTHED_AT_ONCE)[:, None]
    kept = (1 - rate) ** np.arange(SMOOTHED_AT_ONCE + 1)
    kept[kept < NEGLIGIBLE] = 0
    return np.tril(rate * kept[np.abs(steps - steps.T)]), kept[steps + 1]
