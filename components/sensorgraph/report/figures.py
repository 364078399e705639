"""Compute the numbers behind a report's plots, thinned so that a page stays small."""

from collections.abc import Sequence

import numpy as np

from sensorgraph.core.labels import ANOMALOUS
from sensorgraph.core.scores import Scores
from sensorgraph.core.stretches import runs
from sensorgraph.core.time import tick_of
from sensorgraph.core.types import Array, Json
from sensorgraph.detectors.graph import Graph
from sensorgraph.evaluation.ranking import peaks

TIMELINE_POINTS = 16_000
MOST_SPANS = 2_000
MOST_EVENTS = 100
CURVE_POINTS = 200
CURVES = 4
DRAWN_SOURCES = 3


def _numbers(values: Array, digits: int = 6) -> list[float | None]:
    return [float(f"{value:.{digits}g}") if np.isfinite(value) else None for value in values.tolist()]


def _axis(timed: bool, ticks: Array) -> list[float]:
    """Convert ticks for Plotly, which takes times as milliseconds."""
    positions: list[float] = (ticks // 1000 if timed else ticks).tolist()
    return positions


def _spans(clock: Array, timed: bool, mask: Array) -> list[list[float]]:
    spans = runs(mask)
    if len(spans) > MOST_SPANS:  # join across the narrowest gaps
        cuts = np.sort(np.argsort(spans[1:, 0] - spans[:-1, 1])[-MOST_SPANS:])
        spans = np.column_stack([spans[np.append(0, cuts + 1), 0], spans[np.append(cuts, -1), 1]])
    return [_axis(timed, clock[[start, end - 1]]) for start, end in spans]


def timeline(scores: Scores) -> Json:
    masks = {"alarm": scores.alarm, "shifted": scores.shifted, "label": scores.labels == ANOMALOUS}
    return timeline_of(scores.clock, scores.timed, scores.score, scores.threshold, masks, TIMELINE_POINTS)


def timeline_of(
    clock: Array, timed: bool, score: Array, threshold: Array, masks: dict[str, Array], points: int
) -> Json:
    rows = peaks(score, points)
    return {
        "timed": timed,
        "x": _axis(timed, clock[rows]),
        "score": _numbers(score[rows]),
        "threshold": _numbers(threshold[rows]),
        **{name: _spans(clock, timed, mask) for name, mask in masks.items()},
    }


def events_with_curves(scores: Scores, events: Sequence[Json]) -> list[Json]:
    """Return the most severe events, in time order."""
    chosen = sorted(sorted(range(len(events)), key=lambda i: -(events[i]["severity"] or 0))[:MOST_EVENTS])
    return [with_curves(events[index], scores) for index in chosen]


def with_curves(record: Json, scores: Scores | None) -> Json:
    """Add the main sensors' expected and observed values to an event or an incident. `scores` may hold its rows."""
    timed = isinstance(record["start"], str)
    ticks = np.array([tick_of(record["start"]), tick_of(record["seen" if "seen" in record else "end"])])
    if record.get("trend"):
        curves = _trends(record["trend"], timed)
    else:
        curves = (
            [] if scores is None else _curves(scores, ticks, [entry["sensor"] for entry in record["sensors"][:CURVES]])
        )
    return record | {"span": _axis(timed, ticks), "curves": curves}


def _trends(points: Sequence[Json], timed: bool) -> list[Json]:
    curves = []
    for name in dict.fromkeys(point["sensor"] for point in points):
        own = [point for point in points if point["sensor"] == name]
        x = _axis(timed, np.array([tick_of(point["time"]) for point in own]))
        curves.append(
            {"sensor": name, "x": x} | {what: [point[what] for point in own] for what in ("observed", "expected")}
        )
    return curves


def _curves(scores: Scores, ticks: Array, sensors: Sequence[str]) -> list[Json]:
    first, last = np.searchsorted(scores.clock, ticks)
    margin = max(30, (last - first) // 2)
    around = np.arange(max(first - margin, 0), min(last + margin + 1, len(scores)))
    curves = []
    for name in [name for name in sensors if name in scores.sensors]:
        observed, expected = (table[around, scores.sensors.index(name)] for table in (scores.observed, scores.expected))
        rows = peaks(observed, CURVE_POINTS)
        digits = 13 if observed.dtype == np.float64 else 6  # as only a large offset needs float64
        lines = {"observed": _numbers(observed[rows], digits), "expected": _numbers(expected[rows], digits)}
        curves.append({"sensor": name, "x": _axis(scores.timed, scores.clock[around[rows]]), **lines})
    return curves


def graph_layout(graph: Graph) -> Json:
    """Lay the sensors out on a circle, each process on an arc of its own, with their strongest edges."""
    names = sorted(set(graph.processes))
    order = sorted(range(len(graph.sensors)), key=lambda sensor: names.index(graph.processes[sensor]))
    slot = {sensor: place + names.index(graph.processes[sensor]) for place, sensor in enumerate(order)}
    angles = [360 * slot[sensor] / (len(order) + len(names)) for sensor in range(len(order))]
    drawn: dict[str, list[list[object]]] = {}
    for edge in graph.edges:
        if len(drawn.setdefault(edge.target, [])) < DRAWN_SOURCES:
            drawn[edge.target].append(list(edge))
    layout = {"sensors": graph.sensors, "processes": graph.processes, "angles": angles, "map": None}
    if graph.embeddings and len(graph.sensors) > 2 and len(graph.embeddings[0]) > 1:
        unit = np.array(graph.embeddings) / (np.linalg.norm(graph.embeddings, axis=1, keepdims=True) + 1e-12)
        left, sizes, _ = np.linalg.svd(unit - unit.mean(0), full_matrices=False)
        layout["map"] = (left[:, :2] * sizes[:2]).round(4).tolist()
    return layout | {"edges": [edge for edges in drawn.values() for edge in edges]}
