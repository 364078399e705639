"""Learn a model's relations from a prepared history."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sensorgraph.core.arrays import thinned
from sensorgraph.core.training.callbacks import Curve
from sensorgraph.core.types import Array
from sensorgraph.relations.expectation import Expectation, HeldOutHistory
from sensorgraph.relations.fitting import (
    MEASURED_ROWS,
    MEMBERS,
    Layout,
    Training,
    examples_of,
    fit_network,
    folds_of,
    held_out_residuals,
)
from sensorgraph.relations.initialisation import Examples
from sensorgraph.relations.model import RelationModel
from sensorgraph.relations.network import RelationNetwork
from sensorgraph.relations.priors import GraphSettings, Priors
from sensorgraph.relations.reference import Reference, ReferenceBasis, next_reference
from sensorgraph.signals.habit_sources import EVERY_COLUMN
from sensorgraph.signals.history import History
from sensorgraph.signals.preparation import Preparation

HELPFUL = 0.2  # of the size of a column's held-out residuals, which its habits must take away


@dataclass(frozen=True)
class Trial:
    """A model that must not have seen the history's newest rows, which it is judged on."""

    preparation: Preparation
    end: int  # the time of its last row


@dataclass(frozen=True)
class LearnedRelations:
    model: RelationModel
    trial: RelationModel | None
    curve: Curve


def learn_relations(
    preparation: Preparation,
    history: History,
    basis: ReferenceBasis,
    references: Sequence[Reference] = (),
    graph: GraphSettings = GraphSettings(),
    training: Training = Training(),
    trial: Trial | None = None,
) -> LearnedRelations:
    """Train the network, measure its residuals, and bring the reference up to date.

    Args:
        preparation: The model's.
        history: Its normal rows.
        basis: What has been accepted as normal.
        references: Those of earlier champions.
        graph: What the user knows of the edges.
        training: The device, the seed, and who follows it.
        trial: If given, one more member leaves out the newest rows, and is the trial's network.
    """
    signals = preparation.signals
    is_input = preparation.is_input
    priors = Priors.resolve(graph, signals.columns, history.held().scaled)
    sources = [*preparation.habits.profiles, *preparation.habits.candidates]
    layout = Layout(
        signals.quantities, signals.origins, signals.owners, is_input, priors.allowed, sources
    )
    examples = examples_of(history.values, history.compute(sources))
    with_trial = examples
    if trial:
        left_out = np.vstack([examples.left_out, history.times > trial.end])
        with_trial = replace(examples, left_out=left_out)
    all_members, curve = fit_network(with_trial, layout, training)
    network = all_members.with_members(slice(MEMBERS))

    held_out = HeldOutHistory.of(network, examples, history, is_input)
    of_inputs = None
    if is_input.any():
        of_inputs = HeldOutHistory.of(network, examples, history, is_input, ~is_input)

    def expectations(
        network: RelationNetwork, end: int | None = None
    ) -> tuple[Expectation, Expectation | None]:
        own = Expectation(network, held_out.scales(end))
        return own, Expectation(network, of_inputs.scales(end)) if of_inputs else None

    def refit(observed: Array) -> Expectation:
        corrected = replace(examples, observed=observed)
        refitted = fit_network(corrected, layout, Training(training.settings))[0]
        scales = HeldOutHistory.of(refitted, corrected, history, is_input).scales()
        return Expectation(refitted, scales)

    own, from_inputs = expectations(network)
    reference = next_reference(references, basis, own, history, signals, refit)
    process_of = dict(zip(signals.columns, priors.processes))
    processes = [process_of[sensor] for sensor in signals.sensors]
    habits = _helpful_sources(network, examples)
    model = RelationModel(preparation, own, from_inputs, reference, processes, habits)
    if trial is None:
        return LearnedRelations(model, None, curve)

    end = int(np.searchsorted(history.times, trial.end, "right"))
    earlier, from_inputs = expectations(all_members.with_members(slice(MEMBERS, None)), end)
    if reference.expectation is own:
        reference = replace(reference, expectation=earlier)
    processes = [process_of.get(sensor, "other") for sensor in trial.preparation.sensors]
    of_trial = RelationModel(trial.preparation, earlier, from_inputs, reference, processes, habits)
    return LearnedRelations(model, of_trial, curve)


def _helpful_sources(network: RelationNetwork, examples: Examples) -> list[int]:
    """List the habit sources of the columns that are predicted worse without them, in each fold."""
    known = np.flatnonzero(~np.isnan(examples.habit_values).any(1))
    if not len(known) or all(source.target == EVERY_COLUMN for source in network.habit_sources):
        return []
    rows = thinned(known, MEASURED_ROWS)
    folds = folds_of(len(examples.values))[rows]

    def errors_by_fold(examples: Examples) -> Array:
        held_out = held_out_residuals(network, examples, rows)
        errors = np.nan_to_num(np.abs(held_out.observed - held_out.expected))
        return np.array([np.quantile(errors[folds == fold], 0.75, 0) for fold in np.unique(folds)])

    without = replace(examples, habit_values=np.full_like(examples.habit_values, np.nan))
    is_helped = np.asarray(
        (errors_by_fold(examples) < (1 - HELPFUL) * errors_by_fold(without)).all(0)
    )
    columns = len(network.columns)
    return [
        number
        for number, source in enumerate(network.habit_sources)
        if source.target != EVERY_COLUMN
        and is_helped[target := network.columns.index(source.target)]
        and columns + number in network.sources[target]
    ]
