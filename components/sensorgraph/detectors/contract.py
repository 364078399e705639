"""What every detector offers: windows of scaled rows in, per-sensor errors and a graph out."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar, cast

import numpy as np
from threadpoolctl import threadpool_limits

from sensorgraph.calibration.recipe import ErrorChannel, Recipe
from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.storage import write_arrays, write_json
from sensorgraph.core.training.callbacks import Callbacks, Curve
from sensorgraph.core.types import Array
from sensorgraph.detectors.settings import PARAMETERS, DetectorSettings, Parameters
from sensorgraph.relations.graph import Edge, Graph, PaperViews, edges_of
from sensorgraph.relations.priors import Priors
from sensorgraph.training_data.training_data import TrainingData

P = TypeVar("P", bound=Parameters)

MIN_WINDOWS = 50
RUN_ROWS = 2048


class Detector(ABC, Generic[P]):
    """Turns windows of scaled rows into per-sensor errors, and learns a graph.

    Public methods check their input and keep the books; a subclass computes in the private ones.
    """

    # its paper's threshold, or if that takes labels, the nearest without
    paper_threshold: ClassVar[str | None] = None
    event_view: ClassVar[str | None] = None  # the view that its paper shows during an event
    baseline: ClassVar[bool] = False  # keeps its own score rule under every preset

    priors: Priors
    graph: Graph
    # Of the fit in hand.
    callbacks = Callbacks()
    checkpoint: Path | None = None

    def __init__(self, sensors: tuple[str, ...], settings: DetectorSettings) -> None:
        """Create it untrained. `sensors` names each column, as `TrainingData.sensors` does."""
        self.sensors, self.settings = sensors, settings
        self.parameters = cast(P, self._parsed_parameters())

    def _parsed_parameters(self) -> Parameters:
        return PARAMETERS[self.settings.name].parse(self.settings.parameters)

    @property
    def context(self) -> int:
        """How many earlier rows a row's errors depend on."""
        return 0

    @property
    def needs(self) -> frozenset[str]:
        """The packages that it adds to a registered model's requirements."""
        return frozenset()

    @property
    def power(self) -> float:
        """The power of its `whitened` rule; see `Recipe.power`."""
        return 1.0

    @property
    @abstractmethod
    def channels(self) -> list[ErrorChannel]: ...

    @abstractmethod
    def recipes(self) -> dict[str, Recipe]:
        """Its score rules by name. The first is its paper's."""

    @abstractmethod
    def _fit(self, history: TrainingData, targets: Array) -> Curve: ...

    @abstractmethod
    def _errors(self, values: Array, position: int) -> Array: ...

    def _errors_with_gaps(self, values: Array, position: int, missing: Array) -> Array:
        """Compute errors where some values are guesses. Override it to guess them anew."""
        return self._errors(values, position)

    @abstractmethod
    def _held_out(
        self, history: TrainingData, targets: Array
    ) -> "Iterable[tuple[Detector[P], Array]]":
        """Yield targets, each with a detector that was not trained on them."""

    def _adjacency(self, history: TrainingData, targets: Array) -> Array:
        """Return non-negative weights, [target, source]."""
        return np.zeros(self.priors.allowed.shape)

    def _paper_views(self, history: TrainingData, targets: Array) -> PaperViews:
        return PaperViews()

    @abstractmethod
    def _weights(self) -> dict[str, Array]: ...

    @abstractmethod
    def _restore(self, weights: dict[str, Array]) -> None: ...

    def fit(
        self,
        history: TrainingData,
        callbacks: Callbacks = Callbacks(),
        checkpoint: Path | None = None,
    ) -> Curve:
        """Learn from a history.

        A network saves its progress in the `checkpoint`, and goes on from what is there.
        """
        self.callbacks, self.checkpoint = callbacks, checkpoint
        targets = history.targets(self.context)
        if len(targets) < MIN_WINDOWS:
            raise SensorgraphError(
                f"too little data for {self.settings.name}: it needs {MIN_WINDOWS} windows of "
                f"{self.context + 1} consecutive rows, and the history has {len(targets)}. "
                "Add history, or shorten the window."
            )
        with threadpool_limits(self.settings.train.threads, "blas"):
            self.priors = Priors.resolve(self.settings.graph, history.sensors, history.values)
            curve = self._fit(history, targets)
            self.graph = self._graph(history, targets)
        return curve

    def _graph(self, history: TrainingData, targets: Array) -> Graph:
        adjacency = self._adjacency(history, targets) * self.priors.allowed
        paper_views = self._paper_views(history, targets)
        graph = Graph.from_adjacency(self.sensors, self.priors.processes, adjacency, paper_views)
        if self.baseline or history.relations is None:
            return graph
        return graph.with_delays_of(history.relations)

    def errors(self, values: Array, position: int = 0, missing: Array | None = None) -> Array:
        """Compute the errors of each row of one segment after its first `context`.

        They are [rows, sensors, channels].

        `position` counts the rows scored before. `missing` marks the values that are guesses.
        """
        if values.ndim != 2 or values.shape[1] != len(self.sensors) or len(values) <= self.context:
            raise ValueError(
                f"expected over {self.context} rows of {len(self.sensors)} sensors, not "
                f"{values.shape}"
            )
        if missing is not None and missing.any():
            return self._errors_with_gaps(values, position, missing)
        return self._errors(values, position)

    def views(self, rows: TrainingData, targets: Array) -> dict[str, list[Edge]]:
        """Compute the matrices that its paper shows, as a mean over the windows that lead up to
        some rows.
        """
        return {
            name: edges_of(self.sensors, view)
            for name, view in self._paper_views(rows, targets).views.items()
        }

    def held_out_errors(self, history: TrainingData) -> tuple[Array, Array, Array]:
        """Return errors on normal rows that were not trained on, whether each follows a break, and
        their numbers.
        """
        errors, starts, rows, position = [], [], [], 0
        with threadpool_limits(self.settings.train.threads, "blas"):
            for detector, targets in self._held_out(history, history.targets(self.context)):
                rows.append(targets)
                for values, after_break in history.runs(targets, self.context, RUN_ROWS):
                    errors.append(detector.errors(values, position).astype(np.float32, order="C"))
                    starts.append((np.arange(len(errors[-1])) == 0) & after_break)
                    position += len(errors[-1])
        return np.concatenate(errors), np.concatenate(starts), np.concatenate(rows)

    def save(self, folder: Path) -> None:
        write_json(folder / "detector.json", self.settings.model_dump(mode="json"))
        write_json(folder / "graph.json", self.graph.to_json())
        owners = np.array([self.graph.sensors.index(name) for name in self.sensors], np.int64)
        write_arrays(
            folder / "weights.safetensors",
            self._weights() | {"allowed": self.priors.allowed, "owners": owners},
        )

    def restore(self, graph: Graph, weights: dict[str, Array]) -> None:
        """Take up what `save` wrote."""
        process_of = dict(zip(graph.sensors, graph.processes))
        self.graph = graph
        self.priors = Priors(weights.pop("allowed"), [process_of[name] for name in self.sensors])
        self._restore(weights)


def forecast_recipes(channel: str, first: str, gather: Any = "row") -> dict[str, Recipe]:
    """Return the four ways in which GSLAD's paper scores a forecast, with `first` in front."""
    rules = {
        "standard": "standard",
        "median_iqr": "median_iqr",
        "norm": "sum",
        "harmonic_mean": "harmonic_mean",
    }
    return {
        name: Recipe(rules[name], {channel: 1.0}, gather) for name in dict.fromkeys([first, *rules])
    }
