"""Compute the numbers behind a sensor's plots.

A point is the mean of the rows in a span of time.
"""

import numpy as np

from sensorgraph.core.types import Array, Json
from sensorgraph.incidents.wording import EXPECTED_FROM
from sensorgraph.report.figures import axis_of, numbers_of
from sensorgraph.scoring.sensors.course import SensorCourse
from sensorgraph.signals.kinds.angle import Angle
from sensorgraph.signals.kinds.signals import Signals
from sensorgraph.signals.kinds.state import State
from sensorgraph.signals.timing.pace import Pace

POINTS, TREND_POINTS = 800, 120
FEW = 0.1  # of the usual rows. Their mean would stick out of a trend by chance
GAP = 5  # spans without rows, after which a line is broken


def sensor_figure(course: SensorCourse, signals: Signals, pace: Pace, timed: bool) -> Json:
    """Average a course for its plots.

    `signals` has that sensor alone, and `pace` is that of the course's rows.
    """
    kind, step, day = signals.kind(signals.sensors[0]), pace.ticks(1), pace.ticks(pace.day)
    length = int(course.ticks[-1] - course.ticks[0]) + 1
    span = step * -(-length // (POINTS * step))
    # A mean of the rows that have both, or a gap in one would look like a difference between them.
    present = course.present
    expected = np.where(np.isnan(present.observed), np.nan, present.expected)
    observed_while_on = np.where(np.isnan(present.expected), np.nan, present.observed)
    x, (observed, expected, usual, any_observed, any_expected), _ = _means(
        course.ticks,
        span,
        [observed_while_on, expected, present.usual_error, present.observed, present.expected],
    )
    observed = _decoded(signals, np.where(np.isnan(observed), any_observed, observed))
    expected = _decoded(signals, np.where(np.isnan(expected), any_expected, expected))
    lines = {"observed": observed, "expected": expected}
    if not isinstance(kind, Angle | State):
        lines |= {"low": expected - usual[:, 0], "high": expected + usual[:, 0]}
    digits = 13 if signals.own_dtype == np.float64 else 6
    trend_span = max(span, length // TREND_POINTS)
    if trend_span > day // 6:  # whole days, so that the daily cycle does not show
        trend_span = day * -(-trend_span // day)
    return {
        "x": axis_of(timed, x),
        "span": span if span > step else None,
        **{name: numbers_of(line, digits) for name, line in lines.items()},
        "judged": " ".join(
            f"During an incident, it is {EXPECTED_FROM[basis]}."
            for basis in sorted({one.bases[signals.sensors[0]] for one in course.isolations})
        ),
        "states": list(kind.words) if isinstance(kind, State) else None,
        "trend": None if isinstance(kind, State) else _trend(course, signals, trend_span, timed),
    }


def _trend(course: SensorCourse, signals: Signals, span: int, timed: bool) -> Json:
    kind = signals.kind(signals.sensors[0])
    lines = course.reference.observed, course.reference.expected
    is_known = ~np.isnan(course.reference.z)
    both = [np.where(is_known, line, np.nan) for line in lines]
    x, (observed, reference), counts = _means(course.ticks, span, both)
    drift = _decoded(signals, observed) - _decoded(signals, reference)
    drift[counts < FEW * counts.max()] = np.nan
    if isinstance(kind, Angle):
        drift = (drift + kind.turn / 2) % kind.turn - kind.turn / 2
    scatter = (
        float(np.median(course.reference.std[is_known]))
        if kind.width == 1 and is_known.any()
        else None
    )
    return {"x": axis_of(timed, x), "drift": numbers_of(drift, 4), "span": span, "scatter": scatter}


def _decoded(signals: Signals, columns: Array) -> Array:
    return np.asarray(signals.decode(columns)[:, 0], float)


def _means(ticks: Array, span: int, tables: list[Array]) -> tuple[Array, list[Array], Array]:
    """Average [rows, columns] over each span that has rows. An empty point marks each long gap.

    Returns the points' places, each table's means, and how many rows the last table had at each.
    """
    firsts = np.flatnonzero(np.diff(ticks // span, prepend=ticks[0] // span - 1))
    x = (ticks[firsts] + ticks[[*(firsts[1:] - 1), -1]]) // 2
    gaps, means = np.flatnonzero(np.diff(x) > GAP * span) + 1, []
    for table in tables:
        counts = np.add.reduceat(~np.isnan(table), firsts, dtype=int)
        sums = np.add.reduceat(np.nan_to_num(table), firsts, dtype=float)
        means.append(np.insert(sums / np.where(counts, counts, np.nan), gaps, np.nan, axis=0))
    return np.insert(x, gaps, x[gaps - 1] + span), means, np.insert(counts[:, 0], gaps, 0)
