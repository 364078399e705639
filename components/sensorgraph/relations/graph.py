"""A learned graph with sensor names.

An edge runs from a sensor to one that is predicted from it.
"""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.types import Array, Json

if TYPE_CHECKING:
    from torch_geometric.data import Data

EXPORTED_SOURCES = 10
SHIFT = 0.25  # a weight has shifted when it moves by this share of the larger of its two values


class Edge(NamedTuple):
    source: str
    target: str
    weight: float


@dataclass(frozen=True)
class PaperViews:
    """What a detector's paper shows of it, by column."""

    views: dict[str, Array] = field(default_factory=dict)  # each [target, source]
    embeddings: Array | None = None  # [columns, width]
    codes: Array | None = None  # [columns, windows, units]


@dataclass(frozen=True)
class Graph:
    """The relations that a model learned. An edge is a statistical relation, not a pipe or a wire.

    `sensors` are the nodes, `processes` names each one's group, and `edges` lists `(source, target,
    weight)`, strongest first. `views` has the edges of the matrices that a network's paper shows.
    Where a target follows its source's past, `delays[source, target]` says by how many seconds, or
    rows without times.
    """

    sensors: tuple[str, ...]
    processes: list[str]  # each sensor's process
    edges: list[Edge]  # strongest first
    embeddings: list[list[float]] | None = None
    views: dict[str, list[Edge]] = field(default_factory=dict)
    # FuSAGNet's, for each sensor in some windows of the history
    codes: list[list[list[float]]] | None = None
    delays: dict[tuple[str, str], float] = field(default_factory=dict)  # by (source, target)

    @classmethod
    def from_adjacency(
        cls,
        sensors: tuple[str, ...],
        processes: list[str],
        adjacency: Array,
        paper_views: PaperViews,
    ) -> "Graph":
        """Build a graph of sensors from a detector's adjacency. The arguments are by column."""
        names = tuple(dict.fromkeys(sensors))
        embeddings, codes = (
            None if array is None else array[: len(names)].astype(float).round(5).tolist()
            for array in (paper_views.embeddings, paper_views.codes)
        )
        views = {name: edges_of(sensors, view) for name, view in paper_views.views.items()}
        return cls(
            names, processes[: len(names)], edges_of(sensors, adjacency), embeddings, views, codes
        )

    def with_delays_of(self, other: "Graph") -> "Graph":
        """Return it with the delayed edges of another graph.

        A detector sees too few rows to have found those.
        """
        weights = {(source, target): weight for source, target, weight in self.edges}
        for source, target, weight in other.edges:
            if (source, target) in other.delays:
                weights[source, target] = max(weight, weights.get((source, target), 0))
        edges = [Edge(*pair, weight) for pair, weight in weights.items()]
        edges.sort(key=lambda edge: -edge.weight)
        return replace(self, edges=edges, delays=other.delays)

    def view(self, name: str) -> "Graph":
        """Return the same sensors with the edges of one of its `views`."""
        if name not in self.views:
            raise SensorgraphError(
                f"this graph has no view {name!r}. It has {', '.join(self.views) or 'none'}."
            )
        return replace(self, edges=self.views[name], views={}, delays={})

    def to_json(self) -> Json:
        views = {name: [edge._asdict() for edge in edges] for name, edges in self.views.items()}
        edges = [edge._asdict() | self._delay_of(edge) for edge in self.edges]
        return {name: value for name, value in vars(self).items() if name != "delays"} | {
            "edges": edges,
            "views": views,
        }

    def _delay_of(self, edge: Edge) -> dict[str, float]:
        pair = edge.source, edge.target
        return {"delay": self.delays[pair]} if pair in self.delays else {}

    @classmethod
    def from_json(cls, stored: Json) -> "Graph":
        edges = [Edge(edge["source"], edge["target"], edge["weight"]) for edge in stored["edges"]]
        delays = {
            (edge["source"], edge["target"]): edge["delay"]
            for edge in stored["edges"]
            if "delay" in edge
        }
        views = {name: [Edge(**edge) for edge in view] for name, view in stored["views"].items()}
        return cls(
            tuple(stored["sensors"]),
            stored["processes"],
            edges,
            stored["embeddings"],
            views,
            stored["codes"],
            delays,
        )

    def edge_index(self) -> Array:
        """Return the edges as indices, [2, edges]: sources, then targets."""
        column = {name: index for index, name in enumerate(self.sensors)}
        return (
            np.array([(column[s], column[t]) for s, t, _ in self.edges], np.int64).reshape(-1, 2).T
        )

    def to_data(self) -> "Data":
        """Return a PyTorch Geometric `Data`: `edge_index`, `edge_weight`, `sensors`, and any
        embeddings as `x`.
        """
        import torch
        from torch_geometric.data import Data

        return Data(
            x=None if self.embeddings is None else torch.tensor(self.embeddings),
            edge_index=torch.from_numpy(self.edge_index().copy()),
            edge_weight=torch.tensor([edge.weight for edge in self.edges]),
            num_nodes=len(self.sensors),
            sensors=list(self.sensors),
        )

    def write_graphml(self, path: Path) -> None:
        """Write it as GraphML, which Gephi, Cytoscape and NetworkX open."""
        import networkx

        def legal(name: str) -> str:
            return re.sub(r"[\x00-\x1f]", "?", name)  # XML has no way to write these

        graph = networkx.DiGraph()
        graph.add_nodes_from(
            (legal(s), {"process": legal(p)}) for s, p in zip(self.sensors, self.processes)
        )
        for edge in self.edges:
            graph.add_edge(
                legal(edge.source), legal(edge.target), weight=edge.weight, **self._delay_of(edge)
            )
        networkx.write_graphml_xml(graph, path)

    def changes_since(self, earlier: "Graph") -> dict[str, list[Json]]:
        """List the edges `gained`, `lost` and `shifted` since an earlier graph, the largest change
        first.

        Each is a dict of `source`, `target`, and its weight `before` and `after`.
        """
        before, after = (
            {(s, t): weight for s, t, weight in graph.edges} for graph in (earlier, self)
        )
        changes: dict[str, list[Json]] = {"gained": [], "lost": [], "shifted": []}
        for pair in sorted(
            before | after, key=lambda pair: -abs(after.get(pair, 0) - before.get(pair, 0))
        ):
            old, new = before.get(pair), after.get(pair)
            if old is None or new is None or abs(new - old) > SHIFT * max(old, new):
                kind = "gained" if old is None else "lost" if new is None else "shifted"
                changes[kind].append(
                    {"source": pair[0], "target": pair[1], "before": old, "after": new}
                )
        return changes


def edges_of(sensors: tuple[str, ...], adjacency: Array) -> list[Edge]:
    """List an adjacency's edges by sensor.

    A sensor with several columns takes the strongest of their edges.
    """
    names, weights = tuple(dict.fromkeys(sensors)), adjacency.astype(float).round(6)
    for column in reversed(range(len(names), len(sensors))):
        first = names.index(sensors[column])
        weights[first] = np.maximum(weights[first], weights[column])
        weights[:, first] = np.maximum(weights[:, first], weights[:, column])
    weights = weights[: len(names), : len(names)]
    edges = [
        Edge(sensors[s], sensors[t], float(weights[t, s]))
        for t, s in np.argwhere(weights > 0)
        if s != t
    ]
    return sorted(edges, key=lambda edge: -edge.weight)


def strongest(adjacency: Array, least: float = 0.0) -> Array:
    """Thin a dense adjacency to each sensor's strongest sources."""
    weights = np.where(np.eye(len(adjacency), dtype=bool) | (adjacency < least), 0, adjacency)
    np.put_along_axis(
        weights, np.argsort(-weights, axis=1, kind="stable")[:, EXPORTED_SOURCES:], 0, axis=1
    )
    return weights
