"""Keep each column's moving averages for one stream, against every expectation that a model has.

A model expects each column from all the others; from the inputs alone, if any are named; and from
the reference, if that was handed on. Each of those is a *view*.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sensorgraph.calibration.bursts import GROWTH
from sensorgraph.core.types import Array
from sensorgraph.preparation.expectation.evidence import (
    BASELINE,
    CLIP,
    LEAST_STEP,
    QUIETEST,
    TERMS,
    Series,
    Term,
    average,
    average_of,
    levels_and_steps,
)
from sensorgraph.preparation.expectation.expectation import Expectation
from sensorgraph.preparation.expectation.habit_sources import HabitSource, Response
from sensorgraph.preparation.expectation.regression import Prediction
from sensorgraph.preparation.preparation import Preparation

# as a limit. Wear would hardly ever take a mean of clipped z over a higher one
HIGHEST_LEVEL = 0.7 * CLIP
OF_WEAR = ("level", "loaded")
MAIN_SOURCES = 3  # without one of these, a column's scatter is not the usual one


@dataclass(frozen=True)
class CountedRows:
    """The rows that count as evidence.

    The arrays are [rows, columns], unless they say otherwise.
    """

    times: Array  # [rows]
    values: Array  # in the columns' own units, with a guess for each that is missing or rounded
    unknown: Array  # it is missing, or distrusted
    ignored: Array  # it is no evidence, for that reason or another
    rounding: Array  # the step to which it is rounded, if that is coarser than in the history
    sources: Array  # [rows, habit sources] of all views
    off_pace: Array  # [rows]

    def __len__(self) -> int:
        return len(self.times)

    def take(self, rows: slice) -> "CountedRows":
        return CountedRows(*(array[rows] for array in vars(self).values()))


class View:
    """An expectation, applied to a model's columns.

    One that was handed on may have other columns.
    """

    def __init__(
        self,
        expectation: Expectation,
        quantities: list[str],
        first_source: int,
        terms: Sequence[Term],
    ) -> None:
        """`first_source` is the place of its habit sources among those of all views."""
        self.own_sources = slice(first_source, first_source + len(expectation.habit_sources))
        self.expectation, self.terms, self.width = expectation, terms, len(quantities)
        index = {name: column for column, name in enumerate(quantities)}
        self.is_same = list(expectation.columns) == quantities
        self.columns = np.array([index.get(name, -1) for name in expectation.columns])
        past = [
            index.get(one.source, -1) if isinstance(one, Response) else -1
            for one in expectation.habit_sources
        ]
        sources = np.array([*self.columns, *past, -1])[expectation.regression.features.sources]
        self.sources = self.arranged(sources.T, -1).T
        leaders = np.array([*[-1] * len(self.columns), *past, -1])[
            expectation.regression.features.sources
        ]
        # the columns whose past each one follows, or -1
        self.leaders = self.arranged(leaders.T, -1).T
        self.usual_step = self.arranged(expectation.usual_step, 0)
        self.mean = self.arranged(expectation.regression.centre[: len(self.columns)], 0)

    def arranged(self, array: Array, absent: float) -> Array:
        """Turn [..., its columns] into [..., the model's columns]."""
        if self.is_same:
            return array
        arranged = np.full((*array.shape[:-1], self.width + 1), absent, array.dtype)
        arranged[..., self.columns] = array
        return arranged[..., :-1]

    def predict(
        self, values: Array, sources: Array, excluded: Array, only: Array | None = None
    ) -> Prediction:
        """Predict all of the model's columns, or `only` some, which are in rising order."""
        if not self.is_same:
            values = np.where(self.columns >= 0, values[:, self.columns], np.nan)
            excluded = excluded[:, self.columns]
        own = None if only is None else np.flatnonzero(np.isin(self.columns, only))
        inputs = np.hstack([values, sources[:, self.own_sources]])
        arrays = vars(self.expectation.regression.predict(inputs, excluded, own)).values()
        if only is None:
            return Prediction(*(self.arranged(array, np.nan) for array in arrays))
        placed = np.full((len(arrays), len(values), len(only)), np.nan)
        placed[..., np.searchsorted(only, self.columns[own])] = list(arrays)
        return Prediction(*placed)


@dataclass(frozen=True)
class Preview:
    """What some rows would add.

    It only holds up to the first that changes which columns are followed.
    """

    expected: Array  # [views, rows, columns]
    familiar: Array  # [views, rows, columns] z, where the sources are familiar
    baselines: Array  # [views, rows, columns]
    series: list[dict[Series, Array]]  # by view: [rows, columns]
    averages: Array  # [averages, rows, columns]


class Evidence:
    STATE = ("tainted_until", "averages", "usual_until", "baselines", "familiar")

    def __init__(self, preparation: Preparation, budget: float) -> None:
        """Start without evidence. `budget` is in incidents a month."""
        quantities, reference = preparation.signals.quantities, preparation.reference
        self.step = max(preparation.pace.step, LEAST_STEP)
        terms = [term for term in TERMS if not term.holds]
        watched = [
            (own, terms) for own in (preparation.expectation, preparation.from_inputs) if own
        ]
        self.reference = 0  # the view that wear is measured in
        if reference.expectation is not preparation.expectation:
            self.reference = len(watched)
            watched.append(
                (reference.expectation, [term for term in TERMS if term.series in OF_WEAR])
            )
        self.views, self.habit_sources = list[View](), list[HabitSource]()
        for own, terms in watched:
            self.views.append(View(own, quantities, len(self.habit_sources), terms))
            self.habit_sources += own.habit_sources
        # For each habit source: the column whose past it holds, for how long, and until when that
        # holds a deviation.
        responses = [
            one if isinstance(one, Response) and one.source in quantities else None
            for one in self.habit_sources
        ]
        self.pasts = np.array(
            [quantities.index(one.source) if one else -1 for one in responses], int
        )
        self.memories = np.array(
            [one.memory * preparation.pace.step if one else 0 for one in responses], np.int64
        )
        self.tainted_until = np.full(len(responses), np.iinfo(np.int64).min)

        self.terms: list[tuple[int, Term]] = []  # of each average, with its view
        usual, limits = [], []
        for number, view in enumerate(self.views):
            own = view.expectation
            thresholds = np.maximum(own.thresholds(budget)[:, None], GROWTH * own.dismissed)
            for term in view.terms:
                self.terms.append((number, term))
                usual.append(view.arranged(own.usual[TERMS.index(term)], np.inf))
                limit = view.arranged((own.usual * thresholds)[TERMS.index(term)], np.inf)
                is_capped = np.isfinite(limit) & (term.series in OF_WEAR)
                limits.append(np.where(is_capped, np.minimum(limit, HIGHEST_LEVEL), limit))
        self.usual, self.limits = (
            np.where(preparation.is_input, np.inf, sizes) for sizes in (usual, limits)
        )
        self.durations = np.array([term.duration for _, term in self.terms])
        self.is_scatter = np.array([term.series == "scatter" for _, term in self.terms])
        self.is_output: Array = np.asarray(
            np.isfinite(self.limits[[term.holds for _, term in self.terms]]).any(0)
        )

        self.averages = np.zeros(self.limits.shape)
        # the last time at which each had a usual size
        self.usual_until = np.full(self.limits.shape, -1, np.int64)
        self.baselines = np.zeros((len(self.views), len(quantities)))
        self.familiar = np.full(self.baselines.shape, np.nan)

    def of_series(self, view: int, series: Series) -> list[int]:
        """Return the indices of a series' averages, the shortest first."""
        return [
            index
            for index, (own, term) in enumerate(self.terms)
            if (own, term.series) == (view, series)
        ]

    def dependants(self, column: int) -> Array:
        """Return a mask of the columns that have a column among their sources."""
        return np.asarray(np.any([(view.sources == column).any(1) for view in self.views], axis=0))

    def preview(self, rows: CountedRows, followed: Array) -> Preview:
        """Look ahead at some rows, and change nothing.

        The `followed` columns do not serve as sources, and their baselines fade to zero.
        """
        is_rounded = rows.rounding > 0
        values = np.where(rows.ignored, np.nan, rows.values)
        excluded = rows.unknown | followed | is_rounded
        is_tainted = np.append(followed, False)[self.pasts] | (
            rows.times[:, None] <= self.tainted_until
        )
        sources = np.where(is_tainted, np.nan, rows.sources)
        per_view, series = [], list[dict[Series, Array]]()
        for view, baseline, previous in zip(self.views, self.baselines, self.familiar):
            predicted = view.predict(rows.values, sources, excluded)
            predicted = replace(predicted, scatter=np.hypot(predicted.scatter, rows.rounding))
            level, steps, familiar = levels_and_steps(values, predicted, previous)
            steps[rows.off_pace] = np.nan
            if excluded.any():
                main = view.sources[:, :MAIN_SOURCES]
                steps[(excluded[:, main] & (main >= 0)).any(2) | is_rounded] = np.nan
            baselines = average(np.where(followed, 0, level), baseline, BASELINE, self.step)
            per_view.append((predicted.expected, familiar, baselines))
            if any(term.holds for term in view.terms):  # it is the reference
                series.append(
                    {
                        "level": level,
                        "loaded": np.where(predicted.expected > view.mean, level, np.nan),
                    }
                )
            else:
                scatter = (steps - view.usual_step).clip(QUIETEST)
                series.append({"change": level - baselines, "level": level, "scatter": scatter})
        averages = [
            average_of(term, series[view][term.series], state, self.step)
            for (view, term), state in zip(self.terms, self.averages)
        ]
        expected, familiar, baselines = map(np.array, zip(*per_view))
        return Preview(expected, familiar, baselines, series, np.array(averages))

    def commit(self, ahead: Preview, times: Array, followed: Array) -> None:
        """Take in the first rows of a preview, which have these times."""
        last, is_tainted = len(times) - 1, np.append(followed, False)[self.pasts]
        self.tainted_until[is_tainted] = times[-1] + self.memories[is_tainted]
        self.usual_until[self.usual_until < 0] = times[0]
        is_usual = np.abs(ahead.averages[:, : last + 1]) <= self.usual[:, None]
        self.usual_until = np.where(
            is_usual.any(1), times[last - is_usual[:, ::-1].argmax(1)], self.usual_until
        )
        self.averages, self.baselines, self.familiar = (
            array[:, last].copy() for array in (ahead.averages, ahead.baselines, ahead.familiar)
        )
