"""The network's input layer, which hides sources.

A hidden source takes its mean given the target's visible sources, as if they were jointly normal.
What that leaves uncertain reaches the target as `hidden_std`. For a linear relation this is exact
under every mask, so training only has to learn how a curved one differs.
"""

import numpy as np

from sensorgraph.core.types import Array


def stand_in(values: Array, hidden: Array, precision: Array, slopes: Array) -> Array:
    """Replace the hidden sources in place.

    Args:
        values: [targets, sources, rows] standardised and finite.
        hidden: [targets, sources, rows], or [targets, sources, 1] for the same mask in each row.
        precision: [targets, sources, sources] the inverse of the sources' covariance.
        slopes: [targets, sources] of the best linear prediction of each target.

    Returns:
        `hidden_std`, with the shape of `hidden` but one source.
    """
    if hidden.shape[2] == 1:
        projection, std = _conditional(hidden[..., 0], precision, slopes)
        values[:] = projection @ values
        return std[:, None, None]

    sources = hidden.shape[1]
    patterns = np.einsum("s,tsr->tr", 1 << np.arange(sources, dtype=np.int32), hidden)
    target, row = patterns.nonzero()
    # Cells with the same target and mask share one system of equations.
    _, first, system = np.unique(
        (target << sources) + patterns[target, row], return_index=True, return_inverse=True
    )
    masks = hidden[target[first], :, row[first]]
    projection, std = _conditional(masks, precision[target[first]], slopes[target[first]])
    values[target, :, row] = np.einsum("cij,cj->ci", projection[system], values[target, :, row])
    hidden_std = np.zeros((len(values), 1, values.shape[2]), np.float32)
    hidden_std[target, 0, row] = std[system]
    return hidden_std


def _conditional(hidden: Array, precision: Array, slopes: Array) -> tuple[Array, Array]:
    """For each of [systems, sources] masks, return the matrix that fills it, and `hidden_std`."""
    identity = np.eye(hidden.shape[1])
    both_hidden = hidden[:, :, None] & hidden[:, None]
    covariance = np.linalg.inv(np.where(both_hidden, precision, identity)) * both_hidden
    projection = (identity - covariance @ precision) * ~hidden[:, None]
    variance = np.einsum("ni,nij,nj->n", slopes, covariance, slopes)
    return projection.astype(np.float32), np.sqrt(variance.clip(0), dtype=np.float32)
