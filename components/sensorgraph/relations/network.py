"""A trained relation network, and how it predicts. It needs NumPy alone."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property

import numpy as np

from sensorgraph.core.storage import pack_arrays, unpack_arrays
from sensorgraph.core.types import Array, Json
from sensorgraph.relations.forward import Inputs, Weights, forward
from sensorgraph.relations.hiding import stand_in
from sensorgraph.signals.habit_sources import HabitSource, Response, source_from_json
from sensorgraph.signals.residuals import Residuals

# Two features follow the real ones. The first is always hidden, and the second always zero.
ABSENT, PADDING = -2, -1
DISAGREEMENT = 6.0  # weighs the members' standard deviation, which understates their error
MOST_WIDENING = 6.0
# Of what a hidden source leaves open in a linear relation. The network may be too sure without it.
LEAST_OPEN = 0.4
FURTHEST = 1e6  # standard deviations; a reading of 1e38 would overflow
CELLS_AT_ONCE = 1 << 17  # of hidden units; more would leave the cache

Index = Array | slice


@dataclass(frozen=True)
class RelationNetwork:
    """Predicts each target from a few *features*: the other columns, and the habit sources.

    It never sees the target itself, so it cannot follow a fault.

    Attributes:
        columns: The names of the quantities that it takes.
        origins: [columns] what encoding has taken off each.
        habit_sources: The features that follow the columns.
        centre: [features] by which they are standardised.
        spread: [features].
        targets: [targets] the column of each.
        sources: [targets, sources] features, or `ABSENT` or `PADDING`.
        low: [targets, sources, 1] the standardised range of the history.
        high: [targets, sources, 1].
        precision: [targets, sources, sources] for `hiding.stand_in`.
        slopes: [targets, sources] likewise.
        linear_std: [targets, 1, 1] what the best linear prediction leaves, standardised.
        std_factor: [targets] by which held-out residuals exceed the predicted standard deviation.
        strengths: [targets, sources] how much each source says that the others do not, from 0 to 1.
        weights: Those of each member of the ensemble.
    """

    columns: Sequence[str]
    origins: Array
    habit_sources: Sequence[HabitSource]
    centre: Array
    spread: Array
    targets: Array
    sources: Array
    low: Array
    high: Array
    precision: Array
    slopes: Array
    linear_std: Array
    std_factor: Array
    strengths: Array
    weights: Weights

    def predict(
        self,
        values: Array,
        habit_values: Array,
        hidden: Array | None = None,
        only: Array | None = None,
        member_of_row: Array | None = None,
    ) -> Residuals:
        """Compute the residuals of some rows.

        Args:
            values: [rows, columns]. A missing reading is hidden.
            habit_values: [rows, habit sources], likewise.
            hidden: A mask of further readings to hide, [rows, columns] or [columns].
            only: The columns to predict. By default, all.
            member_of_row: [rows] the one member that answers for each row, to hold it out.

        Returns:
            [rows, columns], or [rows, only]. A column that is no target has no expected value.
        """
        columns = np.arange(len(self.columns)) if only is None else only
        residuals = Residuals.unknown(len(values), len(columns))
        residuals.observed[:] = values[:, columns]
        target_of = np.full(len(self.columns) + 1, -1)
        target_of[self.targets] = np.arange(len(self.targets))
        places = np.flatnonzero(target_of[columns] >= 0)

        _, members, width, _ = self.weights.first.shape
        rows_at_once = CELLS_AT_ONCE // (members * width)
        for first_row in range(0, len(values), rows_at_once):
            rows = slice(first_row, first_row + rows_at_once)
            mask = hidden if hidden is None or hidden.ndim == 1 else hidden[rows]
            features, is_hidden = self.features(values[rows], habit_values[rows], mask)
            member = None if member_of_row is None else member_of_row[rows]
            targets_at_once = rows_at_once // features.shape[1]
            for first in range(0, len(places), targets_at_once):
                part = places[first : first + targets_at_once]
                found = self._predict(features, is_hidden, target_of[columns[part]], member)
                for table, array in zip(list(vars(residuals).values())[1:], found):
                    table[rows, part] = array.T
        return residuals

    def features(
        self, values: Array, habit_values: Array, hidden: Array | None = None
    ) -> tuple[Array, Array]:
        """Standardise some rows. Return them as [features, rows], with a mask of the hidden."""
        count = len(self.centre)
        features = np.zeros((count + 2, len(values)), np.float32)
        features[: values.shape[1]] = values.T
        features[values.shape[1] : count] = habit_values.T
        features[:count] -= self.centre[:, None]
        features[:count] /= self.spread[:, None]
        is_hidden = np.isnan(features)
        is_hidden[ABSENT] = True
        if hidden is not None:
            pasts = self.pasts
            is_hidden[: values.shape[1]] |= np.atleast_2d(hidden).T
            is_hidden[values.shape[1] : count][pasts >= 0] |= np.atleast_2d(hidden).T[
                pasts[pasts >= 0]
            ]
        features[is_hidden] = 0
        return features.clip(-FURTHEST, FURTHEST), is_hidden

    def inputs(self, features: Array, is_hidden: Array, targets: Index = slice(None)) -> Inputs:
        """Gather some targets' sources from the result of `features`."""
        sources = self.sources[targets]
        values = features[sources]
        clipped = np.zeros((len(sources), sources.shape[1] + 1, values.shape[2]), np.float32)
        hidden_std = np.zeros((len(sources), 1, values.shape[2]), np.float32)
        if np.asarray(is_hidden.any(1))[sources].any():
            is_constant = (is_hidden == is_hidden[:, :1]).all()
            mask = (is_hidden[:, :1] if is_constant else is_hidden)[sources]
            hidden_std[:] = stand_in(values, mask, self.precision[targets], self.slopes[targets])
            clipped[:, -1:] = np.log1p(hidden_std / self.linear_std[targets])
        np.clip(values, self.low[targets], self.high[targets], out=clipped[:, :-1])
        return Inputs(values, clipped, hidden_std)

    def _predict(
        self, features: Array, is_hidden: Array, targets: Array, member: Array | None
    ) -> tuple[Array, Array, Array, Array]:
        """Return the fields of `Residuals` but the first, each as [targets, rows]."""
        index: Index = targets
        if targets[-1] - targets[0] == len(targets) - 1 and (np.diff(targets) == 1).all():
            index = slice(targets[0], targets[-1] + 1)  # a slice copies no weights
        weights = Weights(*(array[index] for array in self.weights))
        inputs = self.inputs(features, is_hidden, index)
        means, stds = forward(weights, inputs, np)

        # Beyond the history's range, the linear path may be wrong by all that it adds there.
        beyond = np.abs(inputs.values - inputs.clipped[:, :-1])
        extrapolation = (np.abs(weights.linear).mean(1, keepdims=True) @ beyond)[:, 0]
        expected = means.mean(1)
        doubt = DISAGREEMENT**2 * ((means - expected[:, None]) ** 2).mean(1) + extrapolation**2
        std = stds.mean(1)
        if member is not None:
            rows = np.arange(len(member))
            expected = means[:, member, rows]
            std = stds[:, member, rows]
        std = std * self.std_factor[index, None]
        widening = np.minimum(np.sqrt(1 + doubt / std**2), MOST_WIDENING)

        columns = self.targets[index, None]
        spread = self.spread[columns]
        hidden_std = std.clip(LEAST_OPEN * inputs.hidden_std[:, 0], inputs.hidden_std[:, 0])
        return expected * spread + self.centre[columns], std * spread, widening, hidden_std * spread

    @cached_property
    def pasts(self) -> Array:
        """For each habit source, the column whose past it holds, or -1."""
        index = {name: column for column, name in enumerate(self.columns)}
        return np.array(
            [
                index.get(source.source, -1) if isinstance(source, Response) else -1
                for source in self.habit_sources
            ],
            int,
        )

    def source_columns(self, delayed_only: bool = False) -> Array:
        """Return the columns behind each column's sources, as [columns, sources], or -1."""
        count = len(self.columns)
        present = np.full(count, -1) if delayed_only else np.arange(count)
        column_of = np.concatenate([present, self.pasts, [-1, -1]])
        table = np.full((count + 1, self.sources.shape[1]), -1)
        table[self.targets] = column_of[self.sources]
        return table[:-1]

    def with_members(self, members: slice) -> "RelationNetwork":
        return replace(self, weights=Weights(*(array[:, members].copy() for array in self.weights)))

    def aligned(
        self, columns: Sequence[str], origins: Array, habit_sources: Sequence[HabitSource]
    ) -> "RelationNetwork":
        """Return it for another model's columns, which are matched by name.

        A source that they lack is hidden, and a target that they lack becomes column -1.
        `habit_sources` must include its own.
        """
        index = {name: column for column, name in enumerate(columns)}
        own_columns = np.array([index.get(name, ABSENT) for name in self.columns])
        places = [len(columns) + habit_sources.index(source) for source in self.habit_sources]
        feature_of = np.array([*own_columns, *places, ABSENT, PADDING])

        shift = np.where(own_columns >= 0, self.origins - origins[own_columns.clip(0)], 0)
        shift = np.append(shift, np.append(shift, 0)[self.pasts])
        centre = np.zeros(len(columns) + len(habit_sources) + 2)
        spread = np.ones(len(centre))
        centre[feature_of[:-2]] = self.centre + shift
        spread[feature_of[:-2]] = self.spread
        return replace(
            self,
            columns=columns,
            origins=origins,
            habit_sources=habit_sources,
            centre=centre[:-2].astype(np.float32),
            spread=spread[:-2].astype(np.float32),
            targets=own_columns[self.targets].clip(-1),
            sources=feature_of[self.sources],
        )

    def to_json(self) -> Json:
        arrays = {name: getattr(self, name) for name in ARRAYS} | self.weights._asdict()
        return {
            "columns": list(self.columns),
            "habit_sources": [asdict(source) for source in self.habit_sources],
            "arrays": pack_arrays(arrays),
        }

    @classmethod
    def from_json(cls, stored: Json) -> "RelationNetwork":
        arrays = unpack_arrays(stored["arrays"])
        return cls(
            columns=stored["columns"],
            habit_sources=[source_from_json(source) for source in stored["habit_sources"]],
            weights=Weights(*(arrays[name] for name in Weights._fields)),
            **{name: arrays[name] for name in ARRAYS},
        )


ARRAYS = [field.name for field in fields(RelationNetwork) if field.type is Array]
