"""Ridge regressions, solved from covariances, in which each target may use only some of the
inputs.
"""

import numpy as np
from threadpoolctl import threadpool_limits

from sensorgraph.core.types import Array

LARGE = 1_000  # inputs, from which a Cholesky factorisation repays importing SciPy
ROUNDING = np.finfo(np.float32).eps  # of the total variance


def regress(inputs: Array, cross: Array, allowed: Array, least_variance: float = 0) -> Array:
    """Solve for the weights [inputs, targets], from the inputs' covariance and theirs with the
    targets.

    `allowed` is [targets, inputs].

    `least_variance` is what a ridge has added to that covariance.
    """
    weights = _solve(inputs, cross, least_variance)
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


def _solve(covariance: Array, cross: Array, least_variance: float) -> Array:
    if len(covariance) < LARGE:
        return np.linalg.solve(covariance, cross)
    from scipy.linalg import cho_factor, cho_solve

    # float32 takes half the time. Its rounding must stay far below the least variance that the
    # ridge leaves.
    kind = np.float32 if least_variance > ROUNDING * covariance.trace() else np.float64
    # SciPy has a BLAS of its own, which may only now have been loaded
    with threadpool_limits(1, "blas"):
        # It is symmetric, and its transpose has the layout that LAPACK takes without another copy.
        factor = cho_factor(covariance.astype(kind).T, overwrite_a=True, check_finite=False)
        return np.asarray(
            cho_solve(factor, cross.astype(kind, "F"), check_finite=False), float, "C"
        )


def regress_on_the_others(covariance: Array, allowed: Array) -> Array:
    """Regress each sensor on the others in the same row, and return the weights as [sources,
    targets].
    """
    sensors = len(covariance)
    if allowed.sum() < sensors * (sensors - 1):
        return regress(covariance, covariance, allowed)
    precision = np.linalg.inv(covariance)  # every leave-one-out regression at once
    return np.eye(sensors) - precision / precision.diagonal()
