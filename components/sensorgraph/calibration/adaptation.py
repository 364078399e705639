"""Take out of each error what it has been showing for hours, so that a new fault stands out beside an old one."""

from collections import deque

import numpy as np

from sensorgraph.calibration.blocks import Blocks
from sensorgraph.workspace.storage import Array

MEMORY = 24  # blocks. A change is taken out once it fills half of them
NOISIER = 1.5  # times its usual spread, from which an error is scaled down
SWING = 0.25  # of a shift. A change of gain grows and shrinks with the load, by about this much


class Adaptation:
    """Its arrays are [columns, channels]."""

    def __init__(self, centre: Array, spread: Array | None, floors: Array, block: int) -> None:
        """Without a `spread`, it goes by the errors' scatter in the latest blocks."""
        self.centre, self.spread, self.least_spread = centre, spread, floors / 3
        self.blocks = Blocks(block)
        self.levels = deque([np.zeros(centre.shape)] * MEMORY, maxlen=MEMORY)
        self.squares = deque([np.zeros(centre.shape)] * MEMORY, maxlen=MEMORY)
        self.scatters: deque[Array] = deque(maxlen=MEMORY)
        self.shift, self.gain = np.zeros(centre.shape), np.ones(centre.shape)

    def push(self, errors: Array) -> tuple[Array, Array]:
        """The errors of those rows from which anything was taken, and which rows these are."""
        centred = errors - self.centre
        adapted, changed = np.empty(errors.shape), np.zeros(len(errors), bool)
        for part, block in self.blocks.split(centred):
            if (self.gain > 1).any():
                adapted[part], changed[part] = (centred[part] - self.shift) / self.gain, True
            if block is not None:
                self._learn(np.nan_to_num(block))
        return self.centre + adapted[changed], changed

    def _learn(self, block: Array) -> None:
        self.levels.append(np.median(block, axis=0))
        self.squares.append(((block - self.shift) ** 2).mean(0))
        if self.spread is None:
            self.scatters.append(block.std(0))
        spread = np.maximum(np.median(self.scatters, axis=0) if self.spread is None else self.spread, self.least_spread)
        level, scatter = np.median(self.levels, axis=0), np.sqrt(np.median(self.squares, axis=0)) / spread
        # Within one spread it is ordinary wander, and from two on it is taken out whole.
        self.shift = level * (np.abs(level) / spread - 1).clip(0, 1)
        self.gain = np.maximum(np.where(scatter > NOISIER, scatter, 1), 1 + SWING * np.abs(self.shift) / spread)
