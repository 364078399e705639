"""Compute what a network's paper shows of it for some given rows, such as GReLeN's graph during an
event.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from sensorgraph.core.readings import Readings
from sensorgraph.core.stretches import within
from sensorgraph.core.time import tick_of
from sensorgraph.detectors.contract import Detector
from sensorgraph.relations.graph import Graph
from sensorgraph.relations.model import RelationModel
from sensorgraph.scoring.sensors.batch import checked_rows, for_the_detector


def period_of(record: Mapping[str, Any]) -> tuple[int, int]:
    """Return the first and last tick of an event or an incident."""
    return tick_of(record["start"]), tick_of(record["seen" if "seen" in record else "end"])


def graphs_during(
    relations: RelationModel,
    detector: Detector[Any],
    readings: Readings,
    periods: Sequence[tuple[float, float]],
    first_row: int = 0,
) -> list[Graph | None]:
    """Return the graph with the views of each period, given by its first and last tick.

    None if no row is scored.
    """
    rows = checked_rows(relations, readings, first_row)
    seen = for_the_detector(relations, rows)
    targets = seen.targets(detector.context)
    chosen = (targets[within(rows.clock[targets], [period])] for period in periods)
    return [
        replace(detector.graph, views=detector.views(seen, own)) if len(own) else None
        for own in chosen
    ]
