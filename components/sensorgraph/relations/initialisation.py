"""Choose each target's sources, and start its network as a ridge regression on them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sensorgraph.core.arrays import forward_selection, thinned
from sensorgraph.core.types import Array
from sensorgraph.relations.forward import LEAST_STD, OUTPUTS, Weights
from sensorgraph.relations.network import PADDING, RelationNetwork
from sensorgraph.signals.habit_sources import HabitSource

MOST_SOURCES = 12  # for each target. It keeps the cost linear in the number of sensors
MOST_INPUTS = 4  # of those, that are kept for the inputs, however little they add to the others
UNITS = 16
RIDGE = 1e-3
SAMPLE_ROWS = 6000
RANGE_TAIL = 0.0005


@dataclass(frozen=True)
class Examples:
    """What a network learns from.

    Attributes:
        values: [rows, columns], NaN where a reading is missing or withheld.
        habit_values: [rows, habit sources].
        targets: [targets] the columns to predict.
        observed: [rows, targets] what to predict. NaN where nothing is to be learned.
        left_out: [members, rows] whether each member is kept from each row.
    """

    values: Array
    habit_values: Array
    targets: Array
    observed: Array
    left_out: Array

    def may_leave_out(self) -> Array:
        """Return whether each member has enough of each target without its left-out rows.

        One that has not learns from all rows. The result is [targets, members].
        """
        is_known = ~np.isnan(self.observed)
        lost = np.array([is_known[rows].sum(0) for rows in self.left_out]).T
        return np.asarray(2 * lost <= is_known.sum(0)[:, None])


def initialise(
    examples: Examples,
    columns: Sequence[str],
    origins: Array,
    habit_sources: Sequence[HabitSource],
    allowed: Array,
    is_given: Array,
    seed: int,
) -> RelationNetwork:
    """Build an untrained network, whose members are linear regressions.

    Args:
        examples: The history.
        columns: Their names.
        origins: [columns].
        habit_sources: Those of `examples.habit_values`.
        allowed: [targets, features] whether each feature may be a source.
        is_given: [features] whether each is an input, or rests on the inputs or the calendar alone.
        seed: For the hidden layers.
    """
    rows = _sample(examples)
    features = np.hstack([examples.values[rows], examples.habit_values[rows]])
    known = np.ma.masked_invalid(features)
    centre = known.mean(0, dtype=float).filled(0)
    spread = known.std(0, dtype=float).filled(0)
    is_constant = spread <= 1e-6 * np.abs(centre)
    spread = np.where(is_constant, np.maximum(np.abs(centre), 1), spread)
    standard = ((features - centre) / spread).astype(np.float32)
    observed = (examples.observed[rows] - centre[examples.targets]) / spread[examples.targets]

    sources = _choose_sources(standard, observed, allowed, is_given)
    standard = np.column_stack([standard, np.zeros(len(rows), np.float32)]).T.copy()  # the padding
    low, high = np.quantile(np.nan_to_num(standard), [RANGE_TAIL, 1 - RANGE_TAIL], axis=1)

    moments = _moments(standard, observed, sources, examples.left_out[:, rows])
    is_fitted_on_all = ~examples.may_leave_out()
    moments[:, 1:][is_fitted_on_all] = moments[is_fitted_on_all.nonzero()[0], 0]
    mean = moments[..., 0, 1:]
    covariance = moments[..., 1:, 1:] - mean[..., None] * mean[..., None, :]
    precision = np.linalg.inv(covariance[..., :-1, :-1] + RIDGE * np.eye(sources.shape[1]))
    slopes = (precision @ covariance[..., :-1, -1:])[..., 0]
    intercept = mean[..., -1] - (slopes * mean[..., :-1]).sum(-1)
    variance = covariance[:, 0, -1, -1] - (slopes[:, 0] * covariance[:, 0, :-1, -1]).sum(-1)
    linear_std = np.sqrt(variance.clip(0) + LEAST_STD**2)

    return RelationNetwork(
        columns=columns,
        origins=origins,
        habit_sources=habit_sources,
        centre=centre.astype(np.float32),
        spread=spread.astype(np.float32),
        targets=examples.targets,
        sources=sources,
        low=low[sources, None].astype(np.float32),
        high=high[sources, None].astype(np.float32),
        precision=precision[:, 0],
        slopes=slopes[:, 0],
        linear_std=linear_std[:, None, None].astype(np.float32),
        std_factor=np.ones(len(sources), np.float32),
        strengths=np.zeros(sources.shape, np.float32),
        weights=_weights(slopes[:, 1:], intercept[:, 1:], linear_std, seed),
    )


def _sample(examples: Examples) -> Array:
    """Sample the rows, with enough of each target that few of them have."""
    is_known = ~np.isnan(examples.observed)
    rows = thinned(np.flatnonzero(is_known.any(1)), SAMPLE_ROWS)
    least = SAMPLE_ROWS // 10
    scarce = np.flatnonzero(is_known[rows].sum(0) < least)
    further = [thinned(np.flatnonzero(is_known[:, target]), least) for target in scarce]
    return np.unique(np.concatenate([rows, *further]))


def _choose_sources(features: Array, observed: Array, allowed: Array, is_given: Array) -> Array:
    """Choose sources by forward selection, as [targets, sources] indices of features."""
    count = len(allowed)
    joined = np.nan_to_num(np.column_stack([observed.astype(np.float32), features]))
    covariance = (joined.T @ joined).astype(float) / len(joined)

    def best(candidates: Array, most: int) -> list[list[int]]:
        padded = np.pad(candidates, ((0, 0), (count, 0)))
        chosen = forward_selection(covariance, padded, most, RIDGE)
        return [[index - count for index in row if index >= 0] for row in chosen.tolist()]

    sources = np.full((count, np.clip(allowed.sum(1).max(), 1, MOST_SOURCES)), PADDING)
    choices = zip(best(allowed, MOST_SOURCES), best(allowed & is_given, MOST_INPUTS))
    for target, (ranked, inputs) in enumerate(choices):
        others = [source for source in ranked if source not in inputs]
        kept = {*inputs, *others[: MOST_SOURCES - len(inputs)]}
        chosen = [source for source in dict.fromkeys(ranked + inputs) if source in kept]
        sources[target, : len(chosen)] = chosen
    return sources


def _moments(features: Array, observed: Array, sources: Array, left_out: Array) -> Array:
    """Average the products of [1, sources, target] over all rows, and then over each member's.

    Rows that lack a source weigh next to nothing, so they count only where no row is complete.
    """
    size = sources.shape[1] + 2
    moments = np.empty((len(sources), 1 + len(left_out), size, size))
    for target, chosen in enumerate(sources):
        table = np.vstack([np.ones(len(observed)), features[chosen], observed[:, target]])
        is_missing = np.isnan(table)
        table[is_missing] = 0
        weight = np.where(is_missing.any(0), 0.1 / len(observed), 1) * ~is_missing[-1]
        table *= np.sqrt(weight + 1e-12)
        total = table @ table.T
        moments[target] = [total, *(total - table[:, rows] @ table[:, rows].T for rows in left_out)]
    return np.asarray(moments / moments[..., :1, :1])


def _weights(slopes: Array, intercept: Array, std: Array, seed: int) -> Weights:
    """Draw hidden layers that add nothing yet. A member's do not depend on how many there are."""
    targets, members, sources = slopes.shape
    generators = [np.random.default_rng([seed, member]) for member in range(members)]

    def normal(scale: float, inputs: int) -> Array:
        draws = [generator.normal(0, scale, (targets, UNITS, inputs)) for generator in generators]
        return np.stack(draws, axis=1)

    head_bias = np.zeros((targets, members, OUTPUTS, 1))
    head_bias[:, :, 0, 0] = intercept
    head_bias[:, :, 2, 0] = np.log(std)[:, None]
    weights = Weights(
        linear=slopes,
        first=np.concatenate([normal(1.5 / sources**0.5, sources), normal(0.1, 1)], axis=3),
        first_bias=normal(0.5, 1),
        second=normal(UNITS**-0.5, UNITS),
        second_bias=normal(0.1, 1),
        head=np.zeros((targets, members, OUTPUTS, UNITS)),
        head_bias=head_bias,
    )
    return Weights(*(array.astype(np.float32) for array in weights))
