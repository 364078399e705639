"""Measure how far each pair that the graph joins lies from the line that it followed in history."""

import numpy as np

from sensorgraph.core.types import Array
from sensorgraph.detectors.graph import Graph
from sensorgraph.preparation.scaling.scaler import NOISE_FLOOR, Scaler


class Relations:
    def __init__(self, graph: Graph, scaler: Scaler) -> None:
        self.mean = scaler.mean
        self.weights = np.array([edge.weight for edge in graph.edges])
        self.source, self.target = graph.edge_index()
        variance, shared = scaler.covariance.diagonal(), scaler.covariance[self.target, self.source]
        self.slope = shared / (variance[self.source] + NOISE_FLOOR**2)
        self.scatter = np.sqrt(
            (variance[self.target] - self.slope * shared).clip(0) + NOISE_FLOOR**2
        )

    def squared_deviations(self, scaled: Array) -> Array:
        """Sum each edge's squared deviation over the rows.

        A sensor with several columns is judged by its first.
        """
        centred = scaled - self.mean
        off_the_line = centred[:, self.target] - self.slope * centred[:, self.source]
        return np.nansum((off_the_line / self.scatter) ** 2, 0)
