"""Lay out a learned graph, and give its sensors short labels that tell them apart."""

import re
from collections.abc import Sequence
from itertools import takewhile

import numpy as np

from sensorgraph.core.types import Json
from sensorgraph.relations.graph import Graph

LONG = 16  # characters


def graph_figure(graph: Graph) -> Json:
    """Return the sensors with their places on a circle, each process on an arc of its own, and the
    edges.
    """
    arcs = {name: arc for arc, name in enumerate(sorted(set(graph.processes)))}
    order = sorted(range(len(graph.sensors)), key=lambda sensor: arcs[graph.processes[sensor]])
    slot = {sensor: place + arcs[graph.processes[sensor]] for place, sensor in enumerate(order)}
    return {
        "sensors": graph.sensors,
        "labels": short_labels(graph.sensors),
        "processes": graph.processes,
        "angles": [
            round(360 * slot[sensor] / (len(order) + len(arcs)), 2) for sensor in range(len(order))
        ],
        "edges": graph.to_json()["edges"],
        "map": _embedding_map(graph),
    }


def _embedding_map(graph: Graph) -> list[list[float]] | None:
    if not graph.embeddings or len(graph.sensors) < 3 or len(graph.embeddings[0]) < 2:
        return None
    unit = np.array(graph.embeddings) / (
        np.linalg.norm(graph.embeddings, axis=1, keepdims=True) + 1e-12
    )
    left, sizes, _ = np.linalg.svd(unit - unit.mean(0), full_matrices=False)
    places: list[list[float]] = (left[:, :2] * sizes[:2]).round(4).tolist()
    return places


def short_labels(names: Sequence[str]) -> list[str]:
    """Take off the words with which all names begin and end, if some name is long."""
    if max(map(len, names), default=0) <= LONG:
        return list(names)
    words = [re.findall(r"[^\W_]+|[\W_]+", name) for name in names]
    spare = min(map(len, words)) - 1  # so that something is left of each
    before = min(_shared(words), spare)
    after = min(_shared([own[::-1] for own in words]), spare - before)
    return ["".join(own[before : len(own) - after]) for own in words]


def _shared(words: Sequence[Sequence[str]]) -> int:
    """Count the words with which all lists begin."""
    return sum(1 for _ in takewhile(lambda column: len(set(column)) == 1, zip(*words)))
