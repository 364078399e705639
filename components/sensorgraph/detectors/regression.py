"""Ridge regressions, solved from covariances, in which each target may use only some of the inputs."""

import numpy as np

from sensorgraph.workspace.storage import Array


def regress(inputs: Array, cross: Array, allowed: Array) -> Array:
    """[inputs, targets], from the inputs' covariance and theirs with the targets. `allowed` is [targets, inputs]."""
    weights = np.linalg.solve(inputs, cross)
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


def regress_on_the_others(covariance: Array, allowed: Array) -> Array:
    """[sources, targets]: each sensor from the others in the same row."""
    sensors = len(covariance)
    if allowed.sum() < sensors * (sensors - 1):
        return regress(covariance, covariance, allowed)
    precision = np.linalg.inv(covariance)  # every leave-one-out regression at once
    return np.eye(sensors) - precision / precision.diagonal()
