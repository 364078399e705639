"""Compute the numbers behind a report's plots, thinned so that a page stays small."""

from collections.abc import Sequence

import numpy as np

from sensorgraph.core.labels import ANOMALOUS
from sensorgraph.core.scores import Scores
from sensorgraph.core.stretches import runs
from sensorgraph.core.time import tick_of
from sensorgraph.core.types import Array, Json
from sensorgraph.evaluation.ranking import peaks
from sensorgraph.incidents.wording import how_judged
from sensorgraph.scoring.views import period_of

TIMELINE_POINTS = 16_000
MOST_SPANS = 2_000
MOST_EVENTS = 100
CURVE_POINTS = 200
CURVES = 4


def numbers_of(values: Array, digits: int = 6) -> list[float | None]:
    return [
        float(f"{value:.{digits}g}") if np.isfinite(value) else None for value in values.tolist()
    ]


def axis_of(timed: bool, ticks: Array) -> list[float]:
    """Convert ticks for Plotly, which takes times as milliseconds."""
    positions: list[float] = (ticks // 1000 if timed else ticks).tolist()
    return positions


def _spans(clock: Array, timed: bool, mask: Array) -> list[list[float]]:
    spans = runs(mask)
    if len(spans) > MOST_SPANS:  # join across the narrowest gaps
        cuts = np.sort(np.argsort(spans[1:, 0] - spans[:-1, 1])[-MOST_SPANS:])
        spans = np.column_stack([spans[np.append(0, cuts + 1), 0], spans[np.append(cuts, -1), 1]])
    return [axis_of(timed, clock[[start, end - 1]]) for start, end in spans]


def timeline(scores: Scores) -> Json:
    masks = {"alarm": scores.alarm, "shifted": scores.shifted, "label": scores.labels == ANOMALOUS}
    return timeline_of(
        scores.clock, scores.timed, scores.score, scores.threshold, masks, TIMELINE_POINTS
    )


def timeline_of(
    clock: Array, timed: bool, score: Array, threshold: Array, masks: dict[str, Array], points: int
) -> Json:
    rows = peaks(score, points)
    return {
        "timed": timed,
        "x": axis_of(timed, clock[rows]),
        "score": numbers_of(score[rows]),
        "threshold": numbers_of(threshold[rows]),
        **{name: _spans(clock, timed, mask) for name, mask in masks.items()},
    }


def most_severe(events: Sequence[Json]) -> list[Json]:
    """Return the most severe events, in time order."""
    ranked = sorted(range(len(events)), key=lambda index: -(events[index]["severity"] or 0))
    return [events[index] for index in sorted(ranked[:MOST_EVENTS])]


def plotted_sensors(records: Sequence[Json]) -> list[str]:
    """List the sensors whose curves some events or incidents show."""
    return [entry["sensor"] for record in records for entry in record["sensors"][:CURVES]]


def with_curves(record: Json, scores: Scores | None) -> Json:
    """Add the main sensors' expected and observed values to an event or an incident.

    `scores` may hold its rows.
    """
    timed = isinstance(record["start"], str)
    ticks = np.array(period_of(record))
    if record.get("trend"):
        curves = _trends(record["trend"], timed)
    else:
        curves = [] if scores is None else _curves(scores, ticks, plotted_sensors([record]))
    return record | {"span": axis_of(timed, ticks), "curves": curves, "judged": how_judged(record)}


def _trends(points: Sequence[Json], timed: bool) -> list[Json]:
    curves = []
    for name in dict.fromkeys(point["sensor"] for point in points):
        own = [point for point in points if point["sensor"] == name]
        x = axis_of(timed, np.array([tick_of(point["time"]) for point in own]))
        curves.append(
            {"sensor": name, "x": x}
            | {what: [point[what] for point in own] for what in ("observed", "expected")}
        )
    return curves


def _curves(scores: Scores, ticks: Array, sensors: Sequence[str]) -> list[Json]:
    first, last = np.searchsorted(scores.clock, ticks)
    margin = max(30, (last - first) // 2)
    around = np.arange(max(first - margin, 0), min(last + margin + 1, len(scores)))
    curves = []
    for name in [name for name in sensors if name in scores.sensors]:
        observed, expected = (
            table[around, scores.sensors.index(name)]
            for table in (scores.observed, scores.expected)
        )
        rows = peaks(observed, CURVE_POINTS)
        digits = 13 if observed.dtype == np.float64 else 6  # as only a large offset needs float64
        lines = {
            "observed": numbers_of(observed[rows], digits),
            "expected": numbers_of(expected[rows], digits),
        }
        curves.append(
            {"sensor": name, "x": axis_of(scores.timed, scores.clock[around[rows]]), **lines}
        )
    return curves
