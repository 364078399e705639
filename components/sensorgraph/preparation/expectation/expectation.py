"""A regression of each column on the others, with the evidence against it that held-out history
gave.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace

import numpy as np

from sensorgraph.core.storage import pack_arrays, unpack_arrays
from sensorgraph.core.time import DAY
from sensorgraph.core.types import Array, Json
from sensorgraph.preparation.expectation.evidence import (
    BASELINE,
    LEAST_STEP,
    STEP_RANGE,
    TERMS,
    average,
    average_of,
    counted_rows,
    levels_and_steps,
)
from sensorgraph.preparation.expectation.fitting import fit_regression
from sensorgraph.preparation.expectation.habit_sources import (
    HabitSource,
    HabitSourceStream,
    Response,
    source_from_json,
)
from sensorgraph.preparation.expectation.regression import Features, Regression
from sensorgraph.preparation.expectation.replay import Replay
from sensorgraph.preparation.timing.pace import MONTH

USUAL = 0.8  # the quantile of a term's size that counts as its usual one
MEASURED_SPANS = 8  # of a duration, that the history must hold for its usual size to be measured
NEAR_ZERO = 0.1  # of its range, for the lowest reading of an output
SEASONS = 240 * DAY
# a usual size under load. An output that wanders more does so for reasons that no sensor shows
STEADY = 0.55

# of the budget. The terms mostly see the same episodes, so their shares may add up to more than 1
TERM_SHARE = 0.27
LEAST_BY_BUDGET = -0.15  # the power of the budget by which the least thresholds move
MOST_REPLAYED = 120_000  # rows, the newest


@dataclass(frozen=True)
class History:
    """Scaled rows without gaps, as (value - low) / span."""

    columns: Sequence[str]
    scaled: Array
    low: Array
    span: Array
    times: Array  # microseconds, also for rows without times
    step: int
    dismissed: Array  # [rows] whether each is part of an incident that was called harmless
    is_timed: bool
    # For some columns, what is to be learned in place of their own values. It is NaN where nothing
    # is.
    targets: Mapping[int, Array] = field(default_factory=dict)

    def take(self, rows: slice) -> "History":
        targets = {column: values[rows] for column, values in self.targets.items()}
        return replace(
            self,
            scaled=self.scaled[rows],
            times=self.times[rows],
            dismissed=self.dismissed[rows],
            targets=targets,
        )

    def to_learn(self, rows: Array) -> Array:
        """Return some rows, with the `targets` in them."""
        values = self.scaled[rows]
        for column, target in self.targets.items():
            values[:, column] = target[rows]
        return values

    def compute(self, sources: Sequence[HabitSource]) -> Array:
        """Return some habit sources, as [rows, sources]."""
        pasts = [one.source for one in sources if isinstance(one, Response)]
        used = [self.columns.index(name) for name in pasts if name in self.columns]
        values = self.scaled[:, used] * self.span[used] + self.low[used]
        stream = HabitSourceStream(sources, [self.columns[column] for column in used])
        return stream.push(self.times, values, np.zeros(values.shape, bool))

    def allowing(self, allowed: Array, sources: Sequence[HabitSource]) -> Array:
        """Extend a mask of [target, source] by some habit sources, each for its own target."""
        own = np.array(self.columns[: len(allowed)])[:, None] == np.array(
            [one.target for one in sources], str
        )
        return np.hstack([allowed, own])


@dataclass(frozen=True)
class Expectation:
    columns: Sequence[str]  # named so that the same name means the same quantity in every model
    regression: Regression
    usual_step: Array  # [columns] the mean logarithm of z's steps
    usual: Array  # [terms, columns] sizes; infinite for a term that is not watched
    # [terms, columns] the largest evidence that was called harmless, in usual sizes
    dismissed: Array
    replays: Sequence[Replay] = ()  # by term; empty if the thresholds were not measured
    habit_sources: Sequence[HabitSource] = ()  # the regression takes them after the columns

    @classmethod
    def fit(
        cls, history: History, allowed: Array, watched: Array, habits: Sequence[HabitSource] = ()
    ) -> "Expectation":
        """Fit with the sources that are `allowed`, [target, source], and replay the `watched`
        columns.
        """
        step, zeros = max(history.step, LEAST_STEP), np.zeros(len(watched))
        rows = counted_rows(history.times, step)[-MOST_REPLAYED:]
        regression, held_out = fit_regression(
            history.scaled,
            history.low,
            history.span,
            history.allowing(allowed, habits),
            rows,
            history.compute(habits),
            history.targets,
        )
        level, steps = levels_and_steps(
            history.to_learn(rows), held_out, np.full(len(watched), np.nan, np.float32)
        )[:2]
        usual_step = np.nansum(steps, 0, float) / np.isfinite(steps).sum(0).clip(1)
        mean = (regression.centre[: len(watched)] - history.low) / history.span
        series = {
            "change": level - average(level, zeros, BASELINE, step),
            "level": level,
            "loaded": np.where(held_out.expected > mean, level, np.nan),
            "scatter": steps - usual_step,
        }

        # An output goes down to nothing. How it wanders under load is known only after most of the
        # seasons.
        is_output = (
            watched
            & (np.abs(history.low) < NEAR_ZERO * history.span)
            & (len(rows) * step >= SEASONS)
        )
        usual = np.ones((len(TERMS), len(watched)))
        dismissed = np.zeros((len(TERMS), len(watched)))
        replays = []
        for index, term in enumerate(TERMS):
            if term.series == "loaded" and not is_output.any():
                usual[index] = np.inf
                replays.append(Replay([0], len(rows) * step / MONTH))
                continue
            sizes = np.abs(average_of(term, series[term.series], zeros, step))
            if len(rows) * step >= MEASURED_SPANS * term.duration:
                usual[index] = _usual_sizes(sizes, level) + term.floor
            elif index and term.series != "scatter":
                # a longer average is no larger than a shorter one
                usual[index] = usual[index - 1]
            # Steps far below the least scatter are a matter of rounding.
            usual[
                index,
                ~watched | ((term.series == "scatter") & (usual_step < np.log(2 * STEP_RANGE[0]))),
            ] = np.inf
            usual[index, (term.series == "loaded") & ~(is_output & (usual[index] < STEADY))] = (
                np.inf
            )
            sizes /= usual[index]
            dismissed[index] = sizes[history.dismissed[rows]].max(0, initial=0)
            sizes[history.dismissed[rows]] = 0
            months, apart = len(rows) * step / MONTH, max(DAY, term.duration) // step + 1
            replays.append(
                Replay.of(sizes.max(1), sizes.argmax(1), months, aftermath=0, repeat=apart)
            )
        return cls(history.columns, regression, usual_step, usual, dismissed, replays, habits)

    def thresholds(self, budget: float) -> Array:
        """Return each term's threshold, in its usual sizes, for an asset's budget of incidents a
        month.
        """
        replayed = [replay.threshold(TERM_SHARE * budget) for replay in self.replays]
        least = np.array([term.least_threshold for term in TERMS]) * budget**LEAST_BY_BUDGET
        return np.asarray(np.maximum(replayed or 0, least))

    def to_json(self) -> Json:
        own = vars(self.regression) | vars(self.regression.features) | vars(self)
        packed = pack_arrays(
            {name: array for name, array in own.items() if isinstance(array, np.ndarray)}
        )
        lists = {
            name: [asdict(one) for one in getattr(self, name)]
            for name in ("replays", "habit_sources")
        }
        return {"columns": list(self.columns), **lists, "arrays": packed}

    @classmethod
    def from_json(cls, stored: Json) -> "Expectation":
        arrays: Json = unpack_arrays(stored["arrays"])
        own = {name: arrays.pop(name) for name in ("usual_step", "usual", "dismissed")}
        features = Features(*(arrays.pop(field.name) for field in fields(Features)))
        replays = [Replay(**replay) for replay in stored["replays"]]
        habits = [source_from_json(source) for source in stored["habit_sources"]]
        return cls(
            stored["columns"],
            Regression(features=features, **arrays),
            **own,
            replays=replays,
            habit_sources=habits,
        )


def _usual_sizes(sizes: Array, level: Array) -> Array:
    """Measure each column's usual size, in the rows where it was known."""
    sample = slice(None, None, 1 + len(sizes) // 10_000)
    is_known = ~np.isnan(level[sample])
    if is_known.all():
        return np.asarray(np.quantile(sizes[sample], USUAL, axis=0))
    return np.array(
        [
            np.quantile(own[known], USUAL) if known.any() else 0
            for own, known in zip(sizes[sample].T, is_known.T)
        ]
    )
