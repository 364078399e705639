"""Forecast when a growing deviation will reach a limit.

Wear is modelled as a constant that, from some onset, grows along a straight line or an exponential.
Every onset and growth rate on a grid is fitted, and weighed by its likelihood. Together they give
the distribution of the time of the crossing.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from sensorgraph.core.arrays import TINY
from sensorgraph.core.types import Array
from sensorgraph.evidence.log import Course

BINS = 48
LEAST_BINS = 12
# As shares of the course's duration: the onsets, and the e-foldings of the growth in that time.
ONSETS = 1 - np.geomspace(1, 0.08, 14)
RATES = np.array([0.01, 0.7, 1.4, 2.0, 2.6, 3.3, 4.0, 5.0, 6.0, 7.5, 9.0, 12.0])
# In log-likelihood: by how much growth must beat a constant, and by how much a step may beat it.
CLEAR, STEP_MARGIN = 8.0, 2.0
HORIZON = 10  # times the duration of the growth so far. A later crossing is not forecast
INTERVAL = (0.1, 0.9)
# Wear never follows a formula exactly. This is the error that remains, as a logarithm of the time.
MODEL_ERROR = 0.15
# Single readings cross before their trend does, by about this many of their standard deviations.
LEAD = 0.7
DRAWS = np.array([NormalDist().inv_cdf((rank + 0.5) / 9) for rank in range(9)])


class Crossing(NamedTuple):
    """The median time at which a limit is reached, and an 80% interval."""

    time: int
    earliest: int
    latest: int


class _Fits(NamedTuple):
    """Least-squares fits of a constant plus a multiple of each shape. Each is [shapes]."""

    present: Array  # the fitted value at the end
    slope: Array
    slope_error: Array
    cost: Array  # the negative log-likelihood


def forecast_crossing(course: Course, limit: float, sign: int) -> Crossing | None:
    """Forecast when a sensor reaches a limit above it, or with a `sign` of -1 below it.

    Returns None if it has no clear trend towards the limit.
    """
    if len(course.times) < LEAST_BINS:
        return None
    now = int(course.times[-1])
    duration = now - int(course.times[0])
    ages, values, scatter = _without_load(course, sign)
    if len(ages) < LEAST_BINS:
        return None

    onsets, rates = (grid.ravel() for grid in np.meshgrid(ONSETS, RATES))
    # Each shape is -1 before its onset, and 0 at the end.
    lengths = np.expm1(rates * (1 - onsets))
    shapes = np.expm1(rates[:, None] * (ages - onsets[:, None]).clip(0)) / lengths[:, None] - 1
    steps = (ages > ages[:, None]) - 1.0  # the last is a constant
    fits = _fit(np.vstack([shapes, steps]), values)
    growth = _Fits(*(array[: len(shapes)] for array in fits))
    best = int(growth.cost.argmin())
    lead = fits.cost[len(shapes) :] - growth.cost[best]
    if growth.slope[best] <= 0 or lead[-1] < CLEAR or lead.min() < -STEP_MARGIN:
        return None

    # Axis 1 has the error of the slope, and axis 2 how early single readings cross.
    slopes = (growth.slope[:, None] + growth.slope_error[:, None] * DRAWS)[..., None]
    present = growth.present[:, None, None] + (slopes - growth.slope[:, None, None]) / 2
    distances = (sign * limit - present - LEAD * scatter * (1 + DRAWS[::2] / 2)).clip(0)
    rises = distances / slopes.clip(TINY) * (lengths / (1 + lengths))[:, None, None]
    waits = np.log1p(rises) / rates[:, None, None] * np.exp(MODEL_ERROR * DRAWS[::-2])
    weights = np.broadcast_to(np.exp(growth.cost[best] - growth.cost)[:, None, None], waits.shape)
    median, earliest, latest = _weighted_quantiles(waits.ravel(), weights.ravel(), (0.5, *INTERVAL))
    if median > HORIZON * (1 - onsets[best]):
        return None
    latest = min(latest, 2 * HORIZON)
    return Crossing(*(now + round(wait * duration) for wait in (median, earliest, latest)))


def _without_load(course: Course, sign: int) -> tuple[Array, Array, float]:
    """Average a course into bins, as the sensor would have read at a high load throughout.

    The expected values take the load out, but only where that makes the course smoother. They may
    also follow other sensors that wear along with this one.

    Returns:
        The age of each bin from 0 to 1, its value times `sign`, and the scatter of single rows.
    """
    ages = (course.times - course.times[0]) / (course.times[-1] - course.times[0])
    bins = (ages * BINS).astype(int).clip(max=BINS - 1)
    rows = np.bincount(bins, course.rows)

    def binned(values: Array) -> Array:
        return np.asarray(np.bincount(bins, values * course.rows)[rows > 0] / rows[rows > 0])

    def roughness(values: Array) -> float:
        return float(np.abs(np.diff(binned(values), 2)).mean())

    values = sign * course.observed
    is_single = course.rows == 1
    residuals = values - sign * course.expected
    if rows.astype(bool).sum() >= LEAST_BINS and 2 * roughness(residuals) < roughness(values):
        values = residuals + np.quantile(sign * course.expected[is_single | ~is_single.any()], 0.95)
        return binned(ages), binned(values), _scatter(values[is_single])
    trend = np.interp(ages, binned(ages), binned(values))
    scatter = max(
        _scatter(values[is_single]), float(np.std((values - trend)[is_single | ~is_single.any()]))
    )
    return binned(ages), binned(values), scatter


def _scatter(values: Array) -> float:
    return float(np.std(np.diff(values)) / np.sqrt(2)) if len(values) > 2 else 0.0


def _fit(shapes: Array, values: Array) -> _Fits:
    centred = shapes - shapes.mean(1, keepdims=True)
    lengths = (centred**2).sum(1) + TINY
    slope = centred @ values / lengths
    errors = values - values.mean() - slope[:, None] * centred
    squares = (errors**2).sum(1) + TINY * values.var()
    # Errors that persist from bin to bin leave fewer independent ones.
    best = errors[squares.argmin()]
    persistence = np.clip(best[1:] @ best[:-1] / squares.min(), 0, 0.9)
    independent = len(values) * (1 - persistence) / (1 + persistence)
    return _Fits(
        present=values.mean() - slope * shapes.mean(1),
        slope=slope,
        slope_error=np.sqrt(squares / independent / lengths),
        cost=independent / 2 * np.log(squares / squares.min()),
    )


def _weighted_quantiles(values: Array, weights: Array, shares: tuple[float, ...]) -> list[float]:
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order]) / weights.sum()
    return [float(values[order[place]]) for place in np.searchsorted(cumulative, shares)]
