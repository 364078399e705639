"""Convert the regression that models of format 3 kept into a relation network that predicts alike.

The regression had a linear path and one layer of random tanh units, which the network's first
layer takes over as they are. Its standard deviation was the product of two piecewise linear
curves, over the expected value and over one source. The second layer's ReLU units redraw those.
"""

import numpy as np

from sensorgraph.core.storage import pack_arrays, unpack_arrays
from sensorgraph.core.types import Array, Json

# The lowest threshold of each moving average of format 3, and then that of the range.
LEAST_THRESHOLDS = (3.5, 2.8, 2.4, 5.0, 2.6, 4.6, 1.0, 1.0)
RANGE_MARGIN = 0.5
DISMISSED_GROWTH = 1.5
GENTLE = 0.01  # a gain at which a tanh unit passes its input on all but unchanged
KNOT_SPACING = 0.01
TINY_GAIN = 1e-3


def reference_of_regression(reference: Json) -> Json:
    return reference | {"expectation": expectation_of_regression(reference["expectation"])}


def expectation_of_regression(expectation: Json) -> Json:
    old = unpack_arrays(expectation["arrays"])
    count = len(expectation["columns"])
    targets = [_target(old, column) for column in range(count)]
    arrays = {name: np.array([target[name] for target in targets]) for name in targets[0]}
    for name in arrays.keys() - {"sources", "precision", "slopes"}:
        arrays[name] = arrays[name].astype(np.float32)
    arrays |= {
        "origins": np.zeros(count),
        "centre": old["centre"],
        "spread": old["spread"],
        "targets": np.arange(count),
        "std_factor": np.ones(count, np.float32),
    }
    network = {
        "columns": expectation["columns"],
        "habit_sources": expectation["habit_sources"],
        "arrays": pack_arrays(arrays),
    }
    return {"network": network, "scales": _scales(old, expectation["replays"], count)}


def _scales(old: dict[str, Array], replays: list[Json], count: int) -> Json:
    is_watched = np.isfinite(old["usual"]).any(0)
    # What it had learned from a dismissal becomes part of that column's usual size.
    least = np.array(LEAST_THRESHOLDS)[: len(old["usual"]), None]
    usual = old["usual"] * np.maximum(DISMISSED_GROWTH * old["dismissed"] / least, 1)
    never = np.full(count, np.inf)  # it did not count outliers
    arrays = {
        "usual": np.vstack([usual, np.where(is_watched, RANGE_MARGIN, np.inf), never]),
        "usual_step": old["usual_step"],
        "calm": np.full(count, np.inf),  # it made no allowance for wandering
        "range": np.array([old["low"][:count], old["high"][:count]]),
        "least": np.array(LEAST_THRESHOLDS),
    }
    unmeasured = [{"levels": [0], "months": 12}] * (len(LEAST_THRESHOLDS) - len(replays))
    return {"replays": [*replays, *unmeasured], "arrays": pack_arrays(arrays)}


def _target(old: dict[str, Array], column: int) -> dict[str, Array]:
    """Build one column's network, with a single member."""
    count = old["sources"].shape[1]
    sources = np.append(old["sources"][column], -1)  # so that it has at least one
    gains = np.append(old["gains"][column], 0)
    intercept, linear, of_units = np.split(old["weights"][column].astype(float), [1, 1 + count])
    linear = np.append(linear, 0) * gains
    is_driver = sources == old["driver"][column]

    # The old units, two that pass the linear path and the driver on, and one for each knot.
    units = len(of_units)
    knots = old["knots"].shape[1]
    width = units + 2 + 2 * knots
    first = np.zeros((width, len(sources) + 1))
    first[:units, :count] = old["mixing"].T * gains[:count]
    first[units, :-1] = GENTLE * linear
    first[units + 1, :-1] = GENTLE * is_driver
    first_bias = np.zeros(width)
    first_bias[:units] = old["bias"]

    by_level, by_driver = np.split(np.arange(units + 2, width), 2)
    second = np.zeros((width, width))
    second[by_level, :units] = of_units
    second[by_level, units] = 1 / GENTLE
    second[by_driver, units + 1] = 1 / GENTLE
    second_bias = np.zeros(width)
    head = np.zeros((4, width))
    head[0, :units] = of_units
    head_bias = np.array([intercept[0], 0, 0, 0])
    for rows, places, heights in [
        (by_level, old["knots"][column] - intercept, old["scatter"][column]),
        (by_driver, old["driver_knots"][column], old["factors"][column]),
    ]:
        places, head[2, rows] = _hinges(places, np.log(heights))
        second_bias[rows] = -places
        head_bias[2] += np.log(heights[0])

    precision, slopes = _linear_moments(old, column)
    std = np.median(old["scatter"][column])
    effects = np.abs(slopes) / np.sqrt(precision.diagonal())
    return {
        "sources": sources,
        "low": np.where(sources >= 0, old["low"][sources], 0)[:, None],
        "high": np.where(sources >= 0, old["high"][sources], 0)[:, None],
        "precision": precision,
        "slopes": slopes,
        "linear_std": np.full((1, 1), std),
        "strengths": effects / np.hypot(effects, std),
        "linear": linear[None],
        "first": first[None],
        "first_bias": first_bias[None, :, None],
        "second": second[None],
        "second_bias": second_bias[None, :, None],
        "head": head[None],
        "head_bias": head_bias[None, :, None],
    }


def _hinges(knots: Array, heights: Array) -> tuple[Array, Array]:
    """Write a piecewise linear curve with flat ends as a sum of ReLUs: their knots and weights."""
    ramp = KNOT_SPACING * np.arange(len(knots))
    knots = np.maximum.accumulate(knots - ramp) + ramp
    slopes = np.diff(heights) / np.diff(knots)
    return knots, np.diff(slopes, prepend=0, append=0)


def _linear_moments(old: dict[str, Array], column: int) -> tuple[Array, Array]:
    """Recover the sources' precision, and the best linear slopes, from the features' whitening."""
    count = old["sources"].shape[1]
    whitening = old["whitening"][column].astype(float)
    moments = np.linalg.pinv(whitening.T @ whitening, hermitian=True)
    covariance = moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:])
    gains = np.maximum(old["gains"][column], TINY_GAIN)
    among_sources = covariance[:count, :count] / np.outer(gains, gains)
    with_target = covariance[:count] @ old["weights"][column, 1:] / gains

    precision = np.eye(count + 1)
    precision[:count, :count] = np.linalg.inv(among_sources)
    slopes = np.append(precision[:count, :count] @ with_target * (old["sources"][column] >= 0), 0)
    return precision, slopes
