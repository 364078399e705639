"""Convert the Gaussian that models of formats 1 and 2 kept into the regression that it implies."""

from collections.abc import Sequence

import numpy as np

from sensorgraph.core.arrays import forward_selection
from sensorgraph.core.storage import pack_arrays
from sensorgraph.core.types import Array, Json

NOISE_FLOOR = 0.01  # of a column's span
DEFAULT_LIMIT = 2.5  # residual standard deviations by which a column could stray
LARGEST_LIMIT = 1e6
MOST_SOURCES = 10
RIDGE = 1e-4
Z_AT_LIMIT = 2.0
# The lowest threshold of each moving average of format 3. The Gaussian was judged on the level of
# half a day or more, so only those averages are watched.
THRESHOLDS = (None, 2.8, 2.4, 5.0, None, None)


def gaussian_of_scaler(sensors: Sequence[str], scaler: Json) -> Json:
    """Build a reference of format 2 from a model of format 1, which has one column per sensor."""
    count = len(sensors)
    return {
        "columns": list(sensors),
        "low": scaler["low"],
        "span": scaler["span"],
        "mean": scaler["mean"],
        "covariance": np.array(scaler["covariance"]) + NOISE_FLOOR**2 * np.eye(count),
        "limits": [DEFAULT_LIMIT] * count,
        "switches": [False] * count,
        "basis": "",
        "windows": 0,
    }


def reference_of_gaussian(gaussian: Json) -> Json:
    """Convert a reference. A column deviates if it strays by its stored limit for half a day."""
    arrays = _regression(gaussian)
    # Columns that are only ever on or off were not watched.
    limits = np.where(gaussian["switches"], LARGEST_LIMIT, gaussian["limits"])
    arrays["scatter"] *= limits.clip(max=LARGEST_LIMIT)[:, None] / Z_AT_LIMIT

    usual_sizes = [Z_AT_LIMIT / threshold if threshold else np.inf for threshold in THRESHOLDS]
    arrays["usual"] = np.repeat(np.array(usual_sizes)[:, None], len(limits), axis=1)
    arrays["dismissed"] = np.zeros(arrays["usual"].shape)
    arrays["usual_step"] = np.zeros(len(limits))
    return {
        "expectation": {
            "columns": gaussian["columns"],
            "replays": [],
            "habit_sources": [],
            "arrays": pack_arrays(arrays),
        },
        "basis": gaussian["basis"],
        "days": gaussian["windows"],
        "span": None,
        "is_provisional": False,
    }


def _regression(gaussian: Json) -> dict[str, Array]:
    """Return a linear regression of each column on a few others, with a constant variance."""
    covariance = np.array(gaussian["covariance"])
    count = len(covariance)
    deviation = np.sqrt(covariance.diagonal())
    correlation = covariance / np.outer(deviation, deviation)
    sources = forward_selection(correlation, ~np.eye(count, dtype=bool), MOST_SOURCES, RIDGE)

    width = 1 + sources.shape[1]  # the first feature is a constant
    weights = np.zeros((count, width), np.float32)
    whitening = np.zeros((count, width, width), np.float32)
    scatter = np.ones((count, 1), np.float32)
    for column, chosen in enumerate(sources):
        among_sources = correlation[np.ix_(chosen, chosen)]
        with_target = correlation[chosen, column]
        slopes = np.linalg.solve(among_sources, with_target)
        weights[column, 1:] = slopes
        whitening[column, 1:, 1:] = np.linalg.inv(np.linalg.cholesky(among_sources))
        scatter[column] = np.sqrt(1 - slopes @ with_target)

    span = np.array(gaussian["span"])
    return {
        "centre": gaussian["low"] + gaussian["mean"] * span,
        "spread": deviation * span,
        "sources": sources,
        "gains": np.ones(sources.shape, np.float32),
        "weights": weights,
        "whitening": whitening,
        "reach": np.full(count, 2 * width, np.float32),
        "scatter": scatter,
        "low": -np.array(gaussian["mean"]) / deviation,
        "high": (1 - np.array(gaussian["mean"])) / deviation,
        # It has no hidden units, and its variance does not depend on the operating point.
        "mixing": np.zeros((width - 1, 0), np.float32),
        "bias": np.zeros(0),
        "knots": np.zeros((count, 1), np.float32),
        "driver": np.arange(count),
        "driver_knots": np.zeros((count, 1), np.float32),
        "factors": np.ones((count, 1), np.float32),
    }
