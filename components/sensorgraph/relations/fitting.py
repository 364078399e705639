"""Fit a relation network to a history: choose its sources, train it, and measure it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sensorgraph.core.arrays import TINY, thinned
from sensorgraph.core.training.callbacks import Callbacks, Curve
from sensorgraph.core.training.settings import TrainSettings
from sensorgraph.core.types import Array
from sensorgraph.relations.forward import Inputs, Weights, forward
from sensorgraph.relations.initialisation import Examples, initialise
from sensorgraph.relations.network import RelationNetwork
from sensorgraph.signals.habit_sources import EVERY_COLUMN, HabitSource, Response
from sensorgraph.signals.residuals import Residuals

MEMBERS = 3  # each leaves out one fold
BLOCKS = 9  # of the history, dealt to the folds in turn. A held-out block is as new as a season
RATE = 0.03
FEWEST_EPOCHS, MOST_EPOCHS, ROWS_FOR_AN_EPOCH = 3, 10, 800
FULLY_TRAINED_TARGETS = 12  # with more, each is trained for less long
MASKED = 0.25
INPUTS_ONLY, WITHOUT_INPUTS = 0.2, 0.03  # the share of rows, if there are inputs and if not
MEASURED_ROWS = 2000
OVERFITTED = 1.1  # times the held-out error of the linear regression
UPPER_QUARTILE = 1.15  # of the absolute value of a standard normal


@dataclass(frozen=True)
class Layout:
    """The columns of a network, and how they may be connected.

    Attributes:
        columns: Their names.
        origins: [columns] what encoding has taken off each.
        owners: [columns] the sensor of each.
        is_input: [columns].
        allowed: [target, source] whether one column may be a source of another.
        habit_sources: Further sources, each for its own target.
    """

    columns: Sequence[str]
    origins: Array
    owners: Array
    is_input: Array
    allowed: Array
    habit_sources: Sequence[HabitSource] = ()

    @classmethod
    def unnamed(cls, allowed: Array) -> "Layout":
        """Return the layout of a plain table, without inputs or habits."""
        columns = np.arange(len(allowed))
        return cls(list(map(str, columns)), np.zeros(len(columns)), columns, columns < 0, allowed)

    def candidates(self) -> tuple[Array, Array]:
        """Return which features each column may use, and which remain in the inputs-only view."""
        allowed = np.zeros((len(self.columns), len(self.habit_sources)), bool)
        is_given = np.ones(len(self.habit_sources), bool)
        for place, source in enumerate(self.habit_sources):
            target = (
                slice(None) if source.target == EVERY_COLUMN else self.columns.index(source.target)
            )
            allowed[target, place] = True
            if isinstance(source, Response):
                past = self.columns.index(source.source)
                allowed[target, place] = self.allowed[target, past]
                is_given[place] = self.is_input[past]
        return np.hstack([self.allowed, allowed]), np.append(self.is_input, is_given)


@dataclass(frozen=True)
class Training:
    """Where a training runs, and who follows it."""

    settings: TrainSettings = TrainSettings()  # noqa: RUF009
    callbacks: Callbacks = Callbacks()  # noqa: RUF009
    checkpoint: Path | None = None


def folds_of(rows: int) -> Array:
    """Return the member that leaves out each row."""
    return np.arange(rows) * BLOCKS // rows % MEMBERS


def initial_network(examples: Examples, layout: Layout, seed: int) -> RelationNetwork:
    """Build a network whose members are still linear regressions."""
    allowed, is_given = layout.candidates()
    return initialise(
        examples,
        layout.columns,
        layout.origins,
        layout.habit_sources,
        allowed[examples.targets],
        is_given,
        seed,
    )


def fit_network(
    examples: Examples, layout: Layout, training: Training = Training()
) -> tuple[RelationNetwork, Curve]:
    """Fit a network with a member for each row of `examples.left_out`.

    The first `MEMBERS` must leave out the `folds_of` the rows.
    """
    from sensorgraph.relations.training import Schedule, train

    network = initial_network(examples, layout, training.settings.seed)
    most_epochs = MOST_EPOCHS * min(FULLY_TRAINED_TARGETS / len(examples.targets), 1) ** 0.5
    epochs = min(len(examples.values) / ROWS_FOR_AN_EPOCH, most_epochs)
    is_quick = training.settings.preset == "quick"
    schedule = Schedule(
        epochs=FEWEST_EPOCHS if is_quick else max(round(epochs), FEWEST_EPOCHS),
        rate=RATE,
        owners=layout.owners,
        is_input=layout.is_input,
        masked=MASKED,
        inputs_only=INPUTS_ONLY if layout.is_input.any() else WITHOUT_INPUTS,
    )
    trained, curve = train(
        network, examples, schedule, training.settings, training.callbacks, training.checkpoint
    )
    rows = thinned(np.arange(len(examples.values)), MEASURED_ROWS)
    network = _better_of(network, trained, examples, rows)
    ensemble = network.with_members(slice(MEMBERS))
    std_factor = _std_factor(held_out_residuals(ensemble, examples, rows))
    strengths = _strengths(ensemble, examples, thinned(rows, MEASURED_ROWS // 8))
    return replace(network, std_factor=std_factor, strengths=strengths), curve


def examples_of(values: Array, habit_values: Array, targets: Array | None = None) -> Examples:
    """Return examples that predict some columns, by default all, with a member for each fold."""
    left_out = folds_of(len(values)) == np.arange(MEMBERS)[:, None]
    if targets is None:
        return Examples(values, habit_values, np.arange(values.shape[1]), values, left_out)
    return Examples(values, habit_values, targets, values[:, targets], left_out)


def held_out_residuals(
    network: RelationNetwork, examples: Examples, rows: Array, hidden: Array | None = None
) -> Residuals:
    """Predict some rows of the examples, each by the member that left it out."""
    members = folds_of(len(examples.values))[rows]
    habit_values = examples.habit_values[rows]
    residuals = network.predict(
        examples.values[rows], habit_values, hidden, examples.targets, members
    )
    return replace(residuals, observed=examples.observed[rows])


def _better_of(
    linear: RelationNetwork, trained: RelationNetwork, examples: Examples, rows: Array
) -> RelationNetwork:
    """Keep the linear regression for each target that training has overfitted."""

    def mean_error(network: RelationNetwork) -> Array:
        held_out = held_out_residuals(network.with_members(slice(MEMBERS)), examples, rows)
        return np.asarray(np.nansum(np.abs(held_out.observed - held_out.expected), axis=0))

    is_overfitted = mean_error(trained) > OVERFITTED * mean_error(linear)
    weights = Weights(*(array.copy() for array in trained.weights))
    for array, start in zip(weights, linear.weights):
        array[is_overfitted] = start[is_overfitted]
    return replace(trained, weights=weights)


def _std_factor(held_out: Residuals) -> Array:
    """Measure by how much the standard deviation must grow to fit the held-out residuals."""
    sizes = np.sort(np.abs(held_out.z), axis=0)  # the unknown ones come last
    quartile = (0.75 * np.isfinite(sizes).sum(0)).astype(int)
    return np.asarray(np.fmax(sizes[quartile, np.arange(len(quartile))] / UPPER_QUARTILE, 1))


def _strengths(network: RelationNetwork, examples: Examples, rows: Array) -> Array:
    """Measure each edge as a partial correlation, which also serves for a curved relation.

    Each source is moved by as much as the other sources leave open. The change of the expected
    value is then compared with the target's own standard deviation.
    """
    inputs = network.inputs(*network.features(examples.values[rows], examples.habit_values[rows]))
    expected, std = forward(network.weights, inputs, np)
    moves = np.einsum("tss->ts", network.precision) ** -0.5
    effects = np.empty(moves.shape)
    for source in range(moves.shape[1]):
        moved = Inputs(inputs.values.copy(), inputs.clipped.copy(), inputs.hidden_std)
        moved.values[:, source] += moves[:, source, None]
        moved.clipped[:, source] += moves[:, source, None]
        change = (forward(network.weights, moved, np)[0] - expected).mean(1)
        effects[:, source] = np.abs(change).mean(1)
    return np.asarray(effects / np.hypot(effects, std.mean((1, 2))[:, None] + TINY), np.float32)
