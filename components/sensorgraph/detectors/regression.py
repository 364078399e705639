"""Ridge regressions, solved from covariances, in which each target may use only some of the inputs."""

import numpy as np
from threadpoolctl import threadpool_limits

from sensorgraph.workspace.storage import Array

LARGE = 1_000  # inputs, from which a Cholesky factorisation repays importing SciPy


def regress(inputs: Array, cross: Array, allowed: Array) -> Array:
    """[inputs, targets], from the inputs' covariance and theirs with the targets. `allowed` is [targets, inputs]."""
    weights = _solve(inputs, cross)
    if allowed.all():
        return weights
    precision = np.linalg.inv(inputs)
    for target in np.flatnonzero(~allowed.all(1)):
        used, barred = allowed[target], ~allowed[target]
        if barred.sum() < used.sum():  # taking a few inputs back out is cheaper than solving anew
            shift = np.linalg.solve(precision[np.ix_(barred, barred)], weights[barred, target])
            weights[:, target] -= precision[:, barred] @ shift
        else:
            weights[used, target] = np.linalg.solve(inputs[np.ix_(used, used)], cross[used, target])
        weights[barred, target] = 0
    return weights


def _solve(covariance: Array, cross: Array) -> Array:
    if len(covariance) < LARGE:
        return np.linalg.solve(covariance, cross)
    from scipy.linalg import cho_factor, cho_solve

    with threadpool_limits(1, "blas"):  # SciPy has a BLAS of its own, which may only now have been loaded
        return np.asarray(cho_solve(cho_factor(covariance, check_finite=False), cross, check_finite=False), order="C")


def regress_on_the_others(covariance: Array, allowed: Array) -> Array:
    """[sources, targets]: each sensor from the others in the same row."""
    sensors = len(covariance)
    if allowed.sum() < sensors * (sensors - 1):
        return regress(covariance, covariance, allowed)
    precision = np.linalg.inv(covariance)  # every leave-one-out regression at once
    return np.eye(sensors) - precision / precision.diagonal()
