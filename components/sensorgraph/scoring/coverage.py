"""Say which seasons and loads a model has not met."""

from calendar import month_name
from collections.abc import Sequence

import numpy as np

from sensorgraph.core.stretches import runs
from sensorgraph.relations.model import RelationModel
from sensorgraph.signals.preparation import Preparation

NAMED_LOADS = 4


def describe_coverage(relations: RelationModel) -> list[str]:
    """Return a sentence on the seasons, if some are lacking, and one on the loads."""
    preparation = relations.preparation
    said = []
    if preparation.months is not None and len(preparation.months) < 12:
        said.append(
            f"{_seasons(preparation.months)}. "
            "Where seasons matter, expect more false incidents until it has."
        )
    if loads := [_range_of(preparation, column) for column in _loads(relations)[:NAMED_LOADS]]:
        said.append(
            f"It has met {', '.join(loads)}. "
            "Beyond that it is unsure, and finds only larger faults."
        )
    return said


def _seasons(met: Sequence[int]) -> str:
    if not met:
        return "It has not met a week of any month"
    # from a month that was met, so that no stretch is cut in two
    year = (np.arange(12) + met[0] - 1) % 12 + 1
    stretches = [
        (month_name[year[first]], month_name[year[end - 1]])
        for first, end in runs(~np.isin(year, met))
    ]
    return "It has not met " + ", or ".join(
        first if first == last else f"{first} to {last}" for first, last in stretches
    )


def _loads(relations: RelationModel) -> list[int]:
    """List the plain measurements that others depend on most: the inputs, or else the one that
    matters most.
    """
    preparation = relations.preparation
    signals = preparation.signals
    graph = relations.graph
    strengths = [edge.weight for edge in graph.edges]
    weights = np.bincount(graph.edge_index()[0], strengths, len(signals.sensors))
    by_weight = np.argsort(-weights, kind="stable").tolist()
    plain = [
        column
        for column in by_weight
        if signals.kind(signals.columns[column]).name in ("measurement", "slow")
    ]
    return [column for column in plain if preparation.is_input[column]] or plain[:1]


def _range_of(preparation: Preparation, column: int) -> str:
    name = preparation.signals.columns[column]
    low, high = preparation.ranges[column]
    unit = preparation.settings_of(name).unit
    return f"{name} from {low:.4g} to {high:.4g}" + (f" {unit}" if unit else "")
