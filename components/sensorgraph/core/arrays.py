"""Statistics of long tables, in bounded time and memory."""

from collections.abc import Sized

import numpy as np

from sensorgraph.core.types import Array

TINY = 1e-9  # stands in for a zero that would be divided by
BLOCK = 512  # rows that are worked on at once, which stay in the cache
COLUMNS_AT_ONCE = 16
WIDE = 200  # columns, from which matrix products are most of a fit's time
MOST_ROWS, LEAST_ROWS = 30_000, 6_000


def block_rows(columns: Sized) -> int:
    """Return how many rows of these columns to work on at once."""
    return max((1 << 17) // len(columns), 256)


def enough_rows(columns: int) -> int:
    """Return how many rows a shrunk covariance, or each column's quantiles, need."""
    return int(np.clip(MOST_ROWS * WIDE // columns, LEAST_ROWS, MOST_ROWS))


def working_type(columns: int) -> type[np.floating]:
    """Choose float32 for wide tables, whose sampling error is far above its rounding.

    Its products take half the time.
    """
    return np.float32 if columns > WIDE else np.float64


def inverse_root(covariance: Array) -> Array:
    """Compute a covariance's inverse square root.

    It is symmetric, so after whitening with it, output i is still column i.
    """
    variances, axes = np.linalg.eigh(covariance.astype(float))
    axes = (axes * variances**-0.25).astype(covariance.dtype)
    return np.asarray(axes @ axes.T)


def thinned(rows: Array, most: int) -> Array:
    """Sample at most `most` rows, in order.

    The choice is random, as every n-th row could keep in step with a cycle.
    """
    if len(rows) <= most:
        return rows
    return rows[np.sort(np.random.default_rng(0).choice(len(rows), most, replace=False))]


def column_quantiles(rows: Array, share: float) -> Array:
    """Compute `np.quantile` along the rows, for finite values.

    It selects once, in columns that lie together in memory.
    """
    below, fraction = divmod(share * (len(rows) - 1), 1)
    above, found = min(int(below) + 1, len(rows) - 1), []
    for first in range(0, rows.shape[1], COLUMNS_AT_ONCE):
        columns = np.array(rows[:, first : first + COLUMNS_AT_ONCE].T, order="C")
        columns.partition(int(below))
        lower, upper = columns[:, int(below)], columns[:, above:].min(1)
        found.append(lower + fraction * (upper - lower))
    return np.concatenate(found)


def forward_selection(correlation: Array, allowed: Array, most: int, ridge: float) -> Array:
    """Choose each target's predictors greedily, by how much of the remaining variance they explain.

    Args:
        correlation: [columns, columns]. The targets are the first columns.
        allowed: [targets, columns], true where a column may predict a target.
        most: The largest number of predictors for a target.
        ridge: Added to each variance.

    Returns:
        [targets, predictors] column indices, padded with -1.
    """
    columns, count = len(correlation), min(most, int(allowed.sum(1).max()))
    sources = np.full((len(allowed), count), -1)
    for target in range(len(allowed)):
        free, factors = allowed[target].copy(), np.zeros((count, columns))
        shared, variance = correlation[target].copy(), correlation.diagonal() + ridge
        for rank in range(min(count, free.sum())):
            best = sources[target, rank] = np.where(free, shared**2 / variance, -1).argmax()
            # One step of a Cholesky factorisation takes the chosen source out of every other
            # column.
            root = np.sqrt(variance[best])
            factors[rank] = (correlation[best] - factors[:rank, best] @ factors[:rank]) / root
            shared -= shared[best] / root * factors[rank]
            variance, free[best] = np.maximum(variance - factors[rank] ** 2, ridge), False
    return sources
