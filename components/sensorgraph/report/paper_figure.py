"""Prepare what a network's paper shows of it for a page: its matrices, its codes, and its graph
during events.
"""

from collections.abc import Sequence

import numpy as np

from sensorgraph.core.readings import Readings
from sensorgraph.core.types import Json
from sensorgraph.relations.graph import Graph
from sensorgraph.scoring.model import Model
from sensorgraph.scoring.views import graphs_during, period_of


def paper_figure(graph: Graph) -> Json | None:
    """Return each view as a list of [source, target, weight], with sensors by number, and each
    sensor's codes.
    """
    if not graph.views:
        return None
    codes = (
        np.reshape(graph.codes, (len(graph.sensors), -1)).round(3).tolist() if graph.codes else None
    )
    return {"views": {name: _cells(graph, name) for name in graph.views}, "codes": codes}


def with_own_views(
    records: Sequence[Json], model: Model, readings: Readings, first_row: int
) -> list[Json]:
    """Add its own graph to each event of these rows, if the model infers one for each window."""
    if (name := model.detector.event_view) is None:
        return list(records)
    periods = [period_of(record) for record in records]
    graphs = graphs_during(model.relation_model, model.detector, readings, periods, first_row)
    return [
        record | {"view": graph and {"name": name, "cells": _cells(graph, name)}}
        for record, graph in zip(records, graphs)
    ]


def _cells(graph: Graph, name: str) -> list[tuple[int, int, float]]:
    number = {sensor: index for index, sensor in enumerate(graph.sensors)}
    return [
        (number[source], number[target], round(weight, 3))
        for source, target, weight in graph.views[name]
    ]
