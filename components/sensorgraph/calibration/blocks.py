"""Cut a stream into blocks of equal length, however its rows are chunked."""

from collections.abc import Iterator

import numpy as np

from sensorgraph.core.types import Array

KEPT_ROWS = 60  # of a block; more would tell little more


class Blocks:
    def __init__(self, size: int) -> None:
        self.size, self.stride = size, max(size // KEPT_ROWS, 1)
        self.filled = 0
        self.kept: list[Array] = []

    def split(self, rows: Array) -> Iterator[tuple[slice, Array | None]]:
        """Yield each part of `rows` that lies in one block, with an even sample of that block if it is now whole."""
        done = 0
        while done < len(rows):
            part = slice(done, min(done + self.size - self.filled, len(rows)))
            if len(sample := rows[part][-self.filled % self.stride :: self.stride]):
                self.kept.append(sample if part.stop < len(rows) else sample.copy())
            self.filled, done = (self.filled + part.stop - done) % self.size, part.stop
            if self.filled:
                yield part, None
            else:
                block, self.kept = np.concatenate(self.kept), []
                yield part, block


def median(values: Array) -> Array:
    """Compute the median along the first axis of a small array without NaN.

    Sorting is several times as fast as NumPy's.
    """
    ordered, rows = np.array(values.T, order="C"), len(values)
    ordered.sort()
    return np.asarray((ordered[..., (rows - 1) // 2] + ordered[..., rows // 2]).T / 2)
