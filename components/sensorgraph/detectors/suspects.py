"""Estimate what each sensor should read, judged only from the sensors that are not themselves astray.

A regression on all the others passes a faulty neighbour's error on. So the sensor that fits worst is set aside and the
rest are judged again without it, until all that remain fit. This is matching pursuit on a Gaussian.
"""

from collections.abc import Sequence

import numpy as np

from sensorgraph.core.types import Array

ASTRAY = 4.0  # standard deviations, given the sensors that are still trusted
MOST_SUSPECTS = 8
NEAR_TIE = 0.7


def expected_without_suspects(
    values: Array,
    mean: Array,
    precision: Array,
    fallback: Array,
    blame: Array | None = None,
    groups: Sequence[Array] = (),
) -> Array:
    """Return the expected values, [rows, sensors]. A row in which every sensor fits keeps its `fallback`.

    One row cannot tell which of two twins is wrong, so among near ties the one with the most `blame` goes first.
    Each of `groups` lists the columns of one sensor. They vouch for each other, so they are judged as one.
    """
    expected = np.array(fallback, float)
    rows = np.arange(len(values))  # those in which the search goes on; the arrays below are [rows, sensors]
    tension = (values - mean) @ precision
    stiffness = np.broadcast_to(precision.diagonal(), tension.shape)  # the trusted sensors' precision
    suspects, pulls = np.empty((len(values), 0), int), np.empty((len(values), 0, len(mean)))
    in_worst_group = _in_worst_group(tension, precision, groups)
    for _ in range(min(MOST_SUSPECTS, len(mean) // 2) + max(map(len, groups), default=1) - 1):
        misfit = np.where(in_worst_group[rows] & np.isfinite(stiffness), np.inf, tension**2 / stiffness)
        astray = misfit.max(1) > ASTRAY**2
        if not astray.any():
            break
        rows, tension, stiffness, suspects, pulls = (a[astray] for a in (rows, tension, stiffness, suspects, pulls))
        misfit = misfit[astray]
        near_ties = misfit >= NEAR_TIE * misfit.max(1, keepdims=True)
        worst = np.where(near_ties, misfit if blame is None else blame[rows], -np.inf).argmax(1)
        row = np.arange(len(rows))

        # Marginalising one sensor is one step of a Cholesky factorisation of the precision.
        root = np.sqrt(stiffness[row, worst])[:, None]
        pull = (precision[worst] - np.einsum("rk,rks->rs", pulls[row, :, worst], pulls)) / root
        tension = tension - pull * tension[row, worst][:, None] / root
        stiffness = stiffness - pull**2
        stiffness[row, worst] = np.inf
        suspects, pulls = np.column_stack([suspects, worst]), np.concatenate([pulls, pull[:, None]], 1)

        expected[rows] = values[rows] - tension / stiffness
        expected[rows[:, None], suspects] -= _excess(values[rows] - mean, precision, suspects)
    return expected


def _in_worst_group(tension: Array, precision: Array, groups: Sequence[Array]) -> Array:
    """Return a mask of the group that is further astray than any other group or column, where a row has one."""
    chosen = np.zeros(tension.shape, bool)
    worst = (tension**2 / precision.diagonal()).max(1).clip(ASTRAY**2)
    for group in groups:
        own = tension[:, group]
        misfit = (own @ np.linalg.inv(precision[np.ix_(group, group)]) * own).sum(1)
        chosen[misfit > worst] = np.isin(np.arange(len(precision)), group)
        worst = np.maximum(worst, misfit)
    return chosen


def _excess(centred: Array, precision: Array, suspects: Array) -> Array:
    """Compute how far each suspect lies from its mean given the trusted sensors, as [rows, suspects]."""
    among_suspects = precision[suspects[:, :, None], suspects[:, None, :]]
    tension = np.einsum("rs,rks->rk", centred, precision[suspects])
    return np.linalg.solve(among_suspects, tension[..., None])[..., 0]
