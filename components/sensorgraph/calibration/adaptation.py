"""Take out of each error what it has been showing for hours, so that a new fault stands out beside an old one."""

import numpy as np

from sensorgraph.calibration.blocks import Blocks, median
from sensorgraph.core.types import Array

MEMORY = 24  # blocks. A change is taken out once it fills half of them
NOISIER = 1.5  # times its usual spread, from which an error is scaled down
SWING = 0.25  # of a shift. A change of gain grows and shrinks with the load, by about this much


class Adaptation:
    """Subtracts each error's recent level, and scales down its recent scatter. Its arrays are [columns, channels]."""

    def __init__(self, centre: Array, spread: Array | None, floors: Array, block: int) -> None:
        """Start with nothing taken out. Without a `spread`, it goes by the errors' scatter in the latest blocks."""
        self.centre = np.asfortranarray(centre)  # as errors are, with each channel together
        self.spread, self.least_spread = spread, floors / 3
        self.blocks = Blocks(block)
        # Rings of the latest blocks.
        self.levels, self.squares, self.scatters = np.zeros((3, MEMORY, *centre.shape))
        self.learned = 0
        self.shift, self.gain = np.zeros(centre.shape), np.ones(centre.shape)
        self.is_active = False

    def push(self, errors: Array) -> tuple[Array, Array]:
        """Return the adapted errors of the rows that were changed, and a mask of those rows."""
        centred = errors - self.centre
        adapted, changed = [centred[:0]], np.zeros(len(errors), bool)
        for part, block in self.blocks.split(centred):
            if self.is_active:
                adapted.append((centred[part] - self.shift) / self.gain)
                changed[part] = True
            if block is not None:
                self._learn(block if np.isfinite(block.sum()) else np.nan_to_num(block))
        return self.centre + np.concatenate(adapted), changed

    def _learn(self, block: Array) -> None:
        slot, self.learned = self.learned % MEMORY, self.learned + 1
        left = block - self.shift if self.is_active else block
        self.levels[slot], self.squares[slot] = median(block), np.einsum("rck,rck->ck", left, left) / len(block)
        if self.spread is None:
            self.scatters[slot] = block.std(0)
        spread = median(self.scatters[: self.learned]) if self.spread is None else self.spread
        spread = np.maximum(spread, self.least_spread)
        if not self.is_active and not self._may_have_changed(spread):
            return
        level, scatter = median(self.levels), np.sqrt(median(self.squares)) / spread
        # Within one spread it is ordinary wander, and from two on it is taken out whole.
        self.shift = level * (np.abs(level) / spread - 1).clip(0, 1)
        self.gain = np.maximum(np.where(scatter > NOISIER, scatter, 1), 1 + SWING * np.abs(self.shift) / spread)
        self.is_active = bool((self.gain > 1).any())

    def _may_have_changed(self, spread: Array) -> bool:
        """Return whether any median could be over its limit.

        A median is over a limit only if half of the blocks are, and counting is quicker.
        """
        over = (np.abs(self.levels) > spread) | (self.squares > (NOISIER * spread) ** 2)
        return bool(over.sum(0, dtype=np.uint8).max() >= MEMORY // 2)
