"""Operating modes: clusters of rows, each with relations of its own.

No label says which mode a row is in.

Mode k is a Gaussian with the precision P. A row belongs to the mode that makes it most likely, and
sensor i's error is its residual on the other sensors within that mode, times sqrt(P_ii / G_ii),
where G is the precision of all history. So the same miss counts for more in a tight mode than in a
loose one.
"""

from dataclasses import dataclass

import numpy as np

from sensorgraph.core.arrays import WIDE, enough_rows, thinned
from sensorgraph.core.types import Array
from sensorgraph.detectors.closed_form.regression import regress_on_the_others

CLUSTERED_ROWS = 4_000
SAMPLE_ROWS = 30_000
ROUNDS = 10
PRIOR_ROWS = 50  # each mode's covariance starts from this many rows' worth of the whole history's
FOLDS = 5
# Log-likelihood that modes must gain on a typical held-out row, over the root of the number of
# sensors. Clusters that merely tile a curve or follow a season gain under 0.7, and blunt the
# forecast for nothing.
LEAST_GAIN = 0.8


@dataclass(frozen=True)
class Modes:
    means: Array  # [modes, sensors]
    precisions: Array  # [modes, sensors, sensors]
    log_weights: Array  # [modes] of its share of history and its density's height
    relations: Array  # [modes, sources, targets]
    tightness: Array  # [modes, sensors]

    @classmethod
    def fit(cls, values: Array, most: int, ridge: float, allowed: Array | None) -> "Modes":
        """Cluster rows into modes, and fit each mode's relations.

        Without `allowed` it has no relations, and only tells how likely rows are.
        """
        rows = thinned(values, SAMPLE_ROWS).astype(float)
        noise = ridge**2 * np.eye(rows.shape[1])
        whole = _scatter(rows) / len(rows)
        overall = np.linalg.inv(whole + noise).diagonal()
        mode_of, fitted = _clusters(rows, most), []
        for mode in np.unique(mode_of):
            own = rows[mode_of == mode]
            covariance = (_scatter(own) + PRIOR_ROWS * whole) / (len(own) + PRIOR_ROWS) + noise
            precision = np.linalg.inv(covariance)
            log_weight = np.log(len(own) / len(rows)) + np.linalg.slogdet(precision)[1] / 2
            relation = (
                np.empty(0) if allowed is None else regress_on_the_others(covariance, allowed)
            )
            fitted.append(
                (
                    own.mean(0),
                    precision,
                    log_weight,
                    relation,
                    np.sqrt(precision.diagonal() / overall),
                )
            )
        return cls(*map(np.array, zip(*fitted)))

    def errors(self, values: Array, missing: Array | None = None) -> Array:
        """Return each sensor's error, as [rows, sensors]."""
        versions = [self._as_seen_by(mode, values, missing) for mode in range(len(self.means))]
        densities = [self._log_density(mode, rows) for mode, rows in enumerate(versions)]
        mode_of = np.argmax(densities, axis=0)
        errors = np.empty(values.shape)
        for mode in np.unique(mode_of):
            centred = versions[mode][mode_of == mode] - self.means[mode]
            residuals = centred - centred @ self.relations[mode]
            errors[mode_of == mode] = residuals * self.tightness[mode]
        return errors

    def log_likelihood(self, values: Array) -> Array:
        return np.logaddexp.reduce(
            [self._log_density(mode, values) for mode in range(len(self.means))]
        )

    def _log_density(self, mode: int, values: Array) -> Array:
        centred = values - self.means[mode]
        return self.log_weights[mode] - (centred @ self.precisions[mode] * centred).sum(1) / 2

    def _as_seen_by(self, mode: int, values: Array, missing: Array | None) -> Array:
        """Move each missing value to where a mode finds it likeliest.

        A mode can be so tight that the relation network's guess would look like a fault in it.
        """
        if missing is None:
            return values
        values = values.astype(float)
        precision = self.precisions[mode]
        patterns, pattern_of = np.unique(missing, axis=0, return_inverse=True)
        for number, pattern in enumerate(patterns):
            rows = pattern_of == number
            tension = precision[pattern] @ (values[rows] - self.means[mode]).T
            excess = np.linalg.solve(precision[np.ix_(pattern, pattern)], tension)
            values[np.ix_(rows, pattern)] -= excess.T
        return values


def modes_help(values: Array, most: int, ridge: float) -> bool:
    """Return whether modes explain every stretch of history clearly better than one does, when
    fitted on the rest.
    """
    rows = thinned(values, enough_rows(values.shape[1]))
    for fold in np.array_split(np.arange(len(rows)), FOLDS):
        rest, held_out = np.delete(rows, fold, axis=0), thinned(rows[fold], CLUSTERED_ROWS)
        several, one = (
            Modes.fit(rest, count, ridge, None).log_likelihood(held_out) for count in (most, 1)
        )
        if np.median(several - one) < LEAST_GAIN * np.sqrt(rows.shape[1]):
            return False
    return True


def _scatter(rows: Array) -> Array:
    centred = rows - rows.mean(0)
    return centred.T @ centred


def _clusters(rows: Array, most: int) -> Array:
    """Cluster rows by k-means, started by halving the widest cluster again and again, which needs
    no luck.
    """
    sample = thinned(rows, CLUSTERED_ROWS)
    cluster_of = np.zeros(len(sample), int)
    for new in range(1, most):
        widest = max(
            np.unique(cluster_of),
            key=lambda c: (cluster_of == c).sum() * sample[cluster_of == c].var(0).sum(),
        )
        members = np.flatnonzero(cluster_of == widest)
        centred = sample[members] - sample[members].mean(0)
        cluster_of[members[centred @ _longest_axis(centred) > 0]] = new
    for _ in range(ROUNDS):
        centres = np.array(
            [sample[cluster_of == cluster].mean(0) for cluster in np.unique(cluster_of)]
        )
        cluster_of = _nearest(sample, centres)
    return _nearest(rows, centres)


def _longest_axis(centred: Array) -> Array:
    if centred.shape[1] <= WIDE:
        return np.linalg.eigh(centred.T @ centred)[1][:, -1]
    axis = centred[np.abs(centred).sum(1).argmax()]
    # power iteration, as finding all axes would cost more than the rest of the fit
    for _ in range(2 * ROUNDS):
        axis = centred.T @ (centred @ axis)
        axis /= np.linalg.norm(axis) or 1
    return np.asarray(axis)


def _nearest(rows: Array, centres: Array) -> Array:
    return np.asarray(((centres**2).sum(1) - 2 * rows @ centres.T).argmin(1))
