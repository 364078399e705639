"""A model's relation network with its reference, and the views that it gives of the sensors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import get_args

import numpy as np

from sensorgraph.core.types import Array, Json
from sensorgraph.evidence.bank import EvidenceBank
from sensorgraph.evidence.view import Basis, View
from sensorgraph.relations.expectation import Expectation
from sensorgraph.relations.graph import Edge, Graph
from sensorgraph.relations.network import RelationNetwork
from sensorgraph.relations.reference import Reference
from sensorgraph.signals.habit_sources import HabitSource, Response
from sensorgraph.signals.habits.habits import Habits
from sensorgraph.signals.preparation import Preparation
from sensorgraph.signals.residuals import Residuals
from sensorgraph.signals.rows import Quality, Rows

WEAKEST_EDGE = 0.05  # a weaker source adds little unless a better one is hidden


@dataclass(frozen=True)
class RelationModel:
    """Everything that gives a model its expected values.

    Attributes:
        preparation: The model's. Its networks are matched to these columns by name.
        expectation: The network, with the scales of its residuals.
        from_inputs: The scales with all but the inputs hidden, if any are named.
        reference: It has the same `expectation`, unless an earlier model handed it on.
        processes: Each sensor's group, for the graph.
        habits: The numbers of those of the network's habit sources that clearly help.
    """

    preparation: Preparation
    expectation: Expectation
    from_inputs: Expectation | None
    reference: Reference
    processes: Sequence[str]
    habits: Sequence[int]

    @property
    def helpful_sources(self) -> list[HabitSource]:
        return [self.expectation.network.habit_sources[number] for number in self.habits]

    @cached_property
    def habits_in_use(self) -> Habits:
        """The preparation's habits, without the delays that turned out not to help."""
        habits = self.preparation.habits
        quantities = self.preparation.signals.quantities
        helped = {source.target for source in self.helpful_sources if isinstance(source, Response)}
        responding = [column for column in habits.responding if quantities[column] in helped]
        return replace(habits, responding=responding)

    @cached_property
    def habit_sources(self) -> list[HabitSource]:
        """Those of all its networks, as `Rows.habit_sources` must have them."""
        sources: list[HabitSource] = list(self.preparation.habits.profiles)
        for expectation in self._expectations.values():
            sources += [one for one in expectation.network.habit_sources if one not in sources]
        return sources

    @cached_property
    def networks(self) -> dict[Basis, RelationNetwork]:
        """The network of each basis, on the model's columns."""
        signals = self.preparation.signals
        aligned = {
            basis: own.network.aligned(signals.quantities, signals.origins, self.habit_sources)
            for basis, own in self._expectations.items()
        }
        return {basis: aligned.get(basis, aligned["others"]) for basis in get_args(Basis)}

    def residuals(
        self,
        rows: Rows,
        hidden: Array | None = None,
        basis: Basis = "others",
        only: Array | None = None,
    ) -> Residuals:
        """Compute the residuals of some rows. Readings of poor quality are always hidden.

        Args:
            rows: With its `habit_sources`.
            hidden: A mask of further readings to hide, [rows, columns] or [columns].
            basis: What the sensors are expected from.
            only: The columns to predict. By default, all.
        """
        mask = rows.hidden if hidden is None else rows.hidden | hidden
        if basis == "inputs":
            mask |= ~self.preparation.is_input
        return self.networks[basis].predict(rows.values, rows.habit_sources, mask, only)

    def evidence_bank(self, budget: float) -> EvidenceBank:
        """Start the moving averages of a stream. `budget` is in false incidents a month."""
        return EvidenceBank(self.preparation, self.views, self.habit_sources, budget)

    @cached_property
    def graph(self) -> Graph:
        """The network's edges, between sensors."""
        signals = self.preparation.signals
        network = self.networks["others"]
        sources = network.source_columns()
        weights: dict[tuple[str, str], float] = {}
        for target, strengths in zip(network.targets.tolist(), network.strengths.tolist()):
            for source, strength in zip(sources[target].tolist(), strengths):
                if min(source, target) >= 0 and strength >= WEAKEST_EDGE:
                    pair = signals.columns[source], signals.columns[target]
                    weights[pair] = max(round(strength, 6), weights.get(pair, 0))
        edges = [Edge(*pair, weight) for pair, weight in weights.items()]
        edges.sort(key=lambda edge: -edge.weight)

        sensor_of = dict(zip(signals.quantities, signals.columns))
        delays = {
            (sensor_of.get(one.source, ""), sensor_of.get(one.target, "")): one.reach
            for one in self.helpful_sources
            if isinstance(one, Response)
        }
        delays = {pair: delay for pair, delay in delays.items() if pair in weights}
        return Graph(signals.sensors, list(self.processes), edges, delays=delays)

    @property
    def _expectations(self) -> dict[Basis, Expectation]:
        """The expectations that are watched."""
        expectations: dict[Basis, Expectation] = {"others": self.expectation}
        if self.from_inputs:
            expectations["inputs"] = self.from_inputs
        if self.reference.expectation is not self.expectation:
            expectations["reference"] = self.reference.expectation
        return expectations

    @cached_property
    def views(self) -> dict[Basis, View]:
        """The views that are watched. The first is that of the other sensors."""
        count = len(self.preparation.signals.columns)
        views = {}
        for basis, expectation in self._expectations.items():
            network = self.networks[basis]
            sources = network.source_columns()
            if basis == "inputs":
                sources[~self.preparation.is_input[sources]] = -1
            views[basis] = View(
                basis=basis,
                residuals=partial(self._trusted_residuals, basis),
                scales=expectation.scales.aligned(network.targets, count),
                mean=network.centre[:count],
                spread=network.spread[:count],
                sources=sources,
                leaders=np.where(sources >= 0, network.source_columns(delayed_only=True), -1),
                owners=self.preparation.signals.owners,
            )
        return views

    @cached_property
    def view_of_inputs(self) -> View:
        """The view with all but the inputs and the calendar hidden, even if it is not watched."""
        residuals = partial(self._trusted_residuals, "inputs")
        return replace(self.views["others"], basis="inputs", residuals=residuals)

    def _trusted_residuals(
        self, basis: Basis, rows: Rows, hidden: Array, only: Array | None = None
    ) -> Residuals:
        residuals = self.residuals(rows, hidden, basis, only)
        is_distrusted = rows.has(Quality.DISTRUSTED)
        residuals.observed[is_distrusted if only is None else is_distrusted[:, only]] = np.nan
        if basis == "inputs":  # its scales were measured with that mask
            residuals.hidden_std[:] = 0
        return residuals

    def to_json(self) -> Json:
        """Return its stored form, in which a network that serves twice stands once."""
        own = self.expectation
        from_inputs = self.from_inputs
        return {
            "expectation": own.to_json(),
            "from_inputs": from_inputs and from_inputs.to_json(own),
            "reference": self.reference.to_json(own),
            "processes": list(self.processes),
            "habits": list(self.habits),
        }

    @classmethod
    def from_json(cls, stored: Json, preparation: Preparation) -> "RelationModel":
        own = Expectation.from_json(stored["expectation"])
        return cls(
            preparation=preparation,
            expectation=own,
            from_inputs=stored["from_inputs"] and Expectation.from_json(stored["from_inputs"], own),
            reference=Reference.from_json(stored["reference"], own),
            processes=stored["processes"],
            habits=stored["habits"],
        )
