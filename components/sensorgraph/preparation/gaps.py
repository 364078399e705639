"""Fill the gaps of a history, as of a sensor that was added part-way, so that the rest of each row
can be used.

A gap gets what the other sensors imply, plus the sensor's own scatter, replayed from where it was
read. Without that scatter a model would learn a far tighter relation than the real one.
"""

import numpy as np

from sensorgraph.core.types import Array
from sensorgraph.preparation.expectation.evidence import CLIP
from sensorgraph.preparation.expectation.fitting import LEAST_ROWS, fit_and_predict

RIDGE = 1e-3  # of a column's variance
BLOCK = 8192


def fill_gaps(values: Array) -> Array:
    """Fill every gap of [rows, columns].

    Fuller columns are filled first, and then help with the emptier.
    """
    missing = np.isnan(values)
    if not missing.any():
        return values
    centre, spread = np.nanmean(values, 0, dtype=float), np.nanstd(values, 0, dtype=float)
    spread[spread == 0] = 1
    # A last column of ones carries the intercept.
    standard = np.ones((len(values), values.shape[1] + 1), np.float32)
    standard[:, :-1] = np.nan_to_num(
        (values - centre.astype(np.float32)) / spread.astype(np.float32)
    )
    products = _products(standard)
    whole = np.append(~missing.any(0), True)

    filled, counts = values.copy(), missing.sum(0)
    for column in np.argsort(counts, kind="stable")[np.count_nonzero(counts == 0) :]:
        gaps = missing[:, column]
        rows = standard[gaps]
        products -= _products(rows)
        implied, optimism = _regress(standard, products, np.flatnonzero(whole), column)
        scatter = (standard[:, column] - implied)[~gaps] * optimism
        rows[:, column] = standard[gaps, column] = implied[gaps] + _replayed(
            scatter, np.flatnonzero(gaps)
        )
        products += _products(rows)
        whole[column] = True
        filled[gaps, column] = rows[:, column] * spread[column] + centre[column]
    return filled


def refilled(values: Array, withheld: Array, owners: Array) -> Array:
    """Fill the `withheld` cells again, along the curves that the other rows show.

    They can be months of a column.
    """
    columns = np.flatnonzero(withheld.any(0) & ((~withheld).sum(0) >= LEAST_ROWS))
    if not len(columns):
        return values
    predicted = fit_and_predict(
        values, columns, owners[columns, None] != owners, ~withheld[:, columns]
    )
    targets, filled = np.where(withheld[:, columns], np.nan, values[:, columns]), values.copy()
    for column, known, expected, scatter in zip(
        columns, targets.T, predicted.expected.T, predicted.scatter.T
    ):
        gaps = np.flatnonzero(withheld[:, column])
        z = ((known - expected) / scatter)[~withheld[:, column]].clip(-CLIP, CLIP)
        guess = expected[gaps] + scatter[gaps] * _replayed(z, gaps)
        filled[gaps, column] = guess.clip(np.nanmin(known), np.nanmax(known))
    return filled


def _products(rows: Array) -> Array:
    total = np.zeros((rows.shape[1], rows.shape[1]))
    for first in range(0, len(rows), BLOCK):
        block = rows[first : first + BLOCK].astype(float)
        total += block.T @ block
    return total


def _regress(standard: Array, products: Array, inputs: Array, target: int) -> tuple[Array, float]:
    """Predict the target for every row, and say how much larger the errors are on rows that it was
    not fitted on.
    """
    rows = products[-1, -1]
    # more, where there are few rows for each input
    ridge = max(RIDGE * rows, len(inputs) ** 2 / rows)
    weights = np.zeros(len(products), np.float32)
    system = products[np.ix_(inputs, inputs)] + ridge * np.eye(len(inputs))
    weights[inputs] = np.linalg.solve(system, products[inputs, target])
    return standard @ weights, 1 / max(1 - len(inputs) / rows, 0.25)


def _replayed(series: Array, rows: Array) -> Array:
    """Return the series at these rows, played forwards and backwards in turn, so that it never
    jumps.
    """
    return np.concatenate([series, series[::-1]])[rows % (2 * len(series))]
