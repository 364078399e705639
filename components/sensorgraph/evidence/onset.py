"""Find when a deviation began, and which readings moved then."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sensorgraph.core.types import Array
from sensorgraph.evidence.statistics import LEAST_STD

# The rows that are averaged on each side of an onset. One suits a smooth signal, and more a noisy.
JUMP_ROWS = (1, 4)
LEAST_EARLIER_ROWS = 16  # that show how large a jump is usual
ORDINARY_DISTANCE = 3.0  # of a reading from its mean, in standard deviations
DEGREES_OF_FREEDOM = 4  # of the Student-t distributions that keep one wild sensor from deciding all


def likeliest_onset(z: Array) -> int:
    """Find the row from which a step up best describes the end of a series."""
    sums = np.cumsum(np.nan_to_num(z[::-1]))
    likelihood = sums.clip(0) ** 2 / np.arange(1, len(z) + 1)
    return len(z) - 1 - int(likelihood.argmax())


def movement(standard: Array, onset: int) -> Array:
    """Measure how far each column's own reading has moved. Up to about 1 is ordinary.

    It may have jumped at the onset by more than in any of the rows before. Or it may have left both
    the level of those rows and the history's mean. `standard` is [rows, columns], standardised.
    """
    values = np.ma.masked_invalid(standard)
    level = values[onset:].mean(0)
    distance = np.abs(level)
    if onset < LEAST_EARLIER_ROWS:
        return np.asarray(distance.filled(0) / ORDINARY_DISTANCE)
    distance = np.ma.minimum(distance, np.abs(level - values[:onset].mean(0)))
    earlier, jump = _jumps(standard, onset, max(JUMP_ROWS))
    largest = np.abs(earlier).max(0) + LEAST_STD
    return np.asarray(np.maximum(distance.filled(0) / ORDINARY_DISTANCE, np.abs(jump) / largest))


def surprise_of_jumps(standard: Array, onset: int, visible: Array) -> Array:
    """Rate how unlikely it is that healthy columns jumped at the onset as they did.

    Args:
        standard: [rows, columns] standardised readings.
        onset: A row.
        visible: [sets, columns] the columns that are taken to be healthy.

    Returns:
        [sets] a measure that grows like a negative log-likelihood.
    """
    surprise = np.zeros(len(visible))
    if onset < LEAST_EARLIER_ROWS:
        return surprise
    columns = standard.shape[1]
    both_visible = visible[:, :, None] & visible[:, None]
    for rows in JUMP_ROWS:
        earlier, jump = _jumps(standard, onset, rows)
        covariance = earlier.T @ earlier / len(earlier)
        covariance += np.diag(np.diag(covariance) * rows / len(earlier) + LEAST_STD**2)
        jumps = (jump * visible)[..., None]
        solved = np.linalg.solve(np.where(both_visible, covariance, np.eye(columns)), jumps)
        mahalanobis = (jumps * solved).sum((1, 2))
        surprise += np.log1p(mahalanobis / (DEGREES_OF_FREEDOM + columns))
    return surprise


def _jumps(standard: Array, onset: int, rows: int) -> tuple[Array, Array]:
    """Return the steps between the means of adjacent rows: before the onset, and at it."""
    rows = min(rows, len(standard) - onset)
    means = sliding_window_view(standard.astype(float), rows, axis=0).mean(2)
    jumps = np.nan_to_num(means[rows:] - means[:-rows])
    return jumps[: onset - 2 * rows + 1], jumps[onset - rows]
