"""What each sensor should read, judged only from the sensors that are not themselves astray.

A regression on all the others passes a faulty neighbour's error on. So the sensor that fits worst is set aside and the
rest are judged again without it, until all that remain fit. This is matching pursuit on a Gaussian.
"""

import numpy as np

from sensorgraph.workspace.storage import Array

ASTRAY = 4.0  # standard deviations, given the sensors that are still trusted
MOST_SUSPECTS = 8


def expected_without_suspects(values: Array, mean: Array, precision: Array, fallback: Array) -> Array:
    """[rows, sensors]. A row in which every sensor fits keeps its `fallback`."""
    expected = np.array(fallback, float)
    rows = np.arange(len(values))  # those in which the search goes on; the arrays below are [rows, sensors]
    tension = (values - mean) @ precision
    stiffness = np.broadcast_to(precision.diagonal(), tension.shape)  # the trusted sensors' precision
    suspects, pulls = np.empty((len(values), 0), int), np.empty((len(values), 0, len(mean)))
    for _ in range(min(MOST_SUSPECTS, len(mean) // 2)):
        misfit = tension**2 / stiffness
        astray = misfit.max(1) > ASTRAY**2
        if not astray.any():
            break
        rows, tension, stiffness, suspects, pulls = (a[astray] for a in (rows, tension, stiffness, suspects, pulls))
        worst = misfit[astray].argmax(1)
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


def _excess(centred: Array, precision: Array, suspects: Array) -> Array:
    """[rows, suspects]: how far each lies from its mean given the trusted sensors."""
    among_suspects = precision[suspects[:, :, None], suspects[:, None, :]]
    tension = np.einsum("rs,rks->rk", centred, precision[suspects])
    return np.linalg.solve(among_suspects, tension[..., None])[..., 0]
