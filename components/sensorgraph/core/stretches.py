"""Find stretches of consecutive rows, without a loop over the rows."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from sensorgraph.core.types import Array

RECURRENCE = 3  # what a history shows this often is a habit, and no fault


def runs(mask: Array) -> Array:
    """Find the stretches of true values, as [runs, 2]: the first row of each, and the row after its
    last.
    """
    padded = np.zeros(len(mask) + 2, bool)
    padded[1:-1] = mask
    return (padded[1:] != padded[:-1]).nonzero()[0].reshape(-1, 2)


def blocks(starts: Array, most: int) -> Iterator[tuple[int, int]]:
    """Cut rows into blocks of at most `most`, none of which crosses a start.

    Yield each one's first row and its end.
    """
    return pairwise(
        np.union1d(np.flatnonzero(starts), [*range(0, len(starts), most), len(starts)]).tolist()
    )


def over_runs(function: np.ufunc, values: Array, spans: Array) -> Array:
    """Reduce `values` over each span with `function`."""
    return function.reduceat(np.append(values, values[-1]), spans.ravel())[::2]


def last_true(mask: Array) -> Array:
    """Find, for each position along the first axis, the latest one so far where `mask` holds, or
    -1.
    """
    index = np.arange(len(mask), dtype=np.int32).reshape(-1, *[1] * (mask.ndim - 1))
    return np.maximum.accumulate(np.where(mask, index, -1), axis=0)


def run_lengths(mask: Array, before: Array | int = 0) -> Array:
    """Count for how many rows `mask` has held at each row, with the `before` rows that led up to
    the first.
    """
    index = np.arange(len(mask), dtype=np.int32).reshape(-1, *[1] * (mask.ndim - 1))
    last_false = last_true(~mask)
    return np.where(last_false >= 0, index - last_false, index + 1 + before)


def covered(spans: Array, rows: int) -> Array:
    """Return a mask of the rows that the spans cover. It is the inverse of `runs`."""
    mask = np.zeros(rows, bool)
    for start, end in spans:
        mask[start:end] = True
    return mask


def within(ticks: Array, periods: Iterable[tuple[float, float]]) -> Array:
    """Return a mask of the ticks that lie in any of the periods, ends included."""
    inside = np.zeros(len(ticks), bool)
    for start, end in periods:
        inside |= (ticks >= start) & (ticks <= end)
    return inside
