"""The behaviour that was last accepted as normal. Wear is measured from it.

One model hands it on to the next. Were it fitted anew each time, it would follow the wear in small
steps. Through its first year it grows into the conditions that it has not seen, and stays as it is
in those that it has. A verdict moves it for its own sensors alone.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sensorgraph.core.time import DAY
from sensorgraph.core.types import Array, Json
from sensorgraph.preparation.expectation.evidence import LEAST_STEP, UNFAMILIAR, counted_rows
from sensorgraph.preparation.expectation.expectation import Expectation, History

SETTLED_DAYS = 7  # a reference from fewer is a first guess, and the next training replaces it
GROWING_DAYS, WEEK = 365, 7 * DAY
ANCHOR_WEEKS = 2  # from which drift is measured. More are steadier, and may hold early wear
RETURNED = 0.1  # of its largest size, under which a drift has gone back
LEAST_GROWTH = 0.1  # of its days, that must be new for it to be fitted again
LEAST_FAMILIAR = 0.2  # of a week's rows, for the week's drift to be measured
SEPARATOR = "; "  # between the parts of a basis


@dataclass(frozen=True)
class Refit:
    """What it takes to fit a reference again."""

    expectation: Expectation  # the new model's own
    history: History
    allowed: Array  # [target, source]
    watched: Array  # [columns]


@dataclass(frozen=True)
class Reference:
    expectation: Expectation
    basis: str  # what had been accepted when it was fitted
    days: int  # of history behind it
    # The times of its first and last row. Without them it does not grow.
    span: tuple[int, int] | None = None
    # an accepted change is still being measured, so it is not handed on
    is_provisional: bool = False

    @classmethod
    def of(cls, expectation: Expectation, basis: str, history: History) -> "Reference":
        span = int(history.times[0]), int(history.times[-1])
        return cls(expectation, basis, len(history.times) * history.step // DAY, span)

    @property
    def parts(self) -> set[str]:
        """The verdicts and settings in its basis."""
        return set(self.basis.split(SEPARATOR)) - {""}

    def may_grow(self, history: History) -> bool:
        """Return whether it is young, and a history has all of its rows and enough new ones."""
        if self.span is None or not self._begins_with(history):
            return False
        first, last = self.span
        return bool(
            last - first < GROWING_DAYS * DAY
            and history.times[-1] - last >= LEAST_GROWTH * (last - first)
        )

    def refitted(self, basis: str, refit: Refit, moved: Array) -> "Reference":
        """Fit it again, with any drift that may be wear taken off the readings, but for the `moved`
        columns.
        """
        history = replace(refit.history, targets=self._without_drift(refit.history, moved))
        expectation = Expectation.fit(
            history, refit.allowed, refit.watched, refit.expectation.habit_sources
        )
        return Reference.of(expectation, basis, history)

    def _begins_with(self, history: History) -> bool:
        return self.span is not None and bool(history.times[0] <= self.span[0])

    def _without_drift(self, history: History, moved: Array) -> dict[int, Array]:
        """Take off each column's present drift, as measured where the conditions are familiar."""
        rows = counted_rows(history.times, max(history.step, LEAST_STEP))
        kept = {name: column for column, name in enumerate(history.columns) if not moved[column]}
        own = [kept.get(name, -1) for name in self.expectation.columns]
        values = np.where(
            np.array(own) >= 0, (history.scaled[rows] * history.span + history.low)[:, own], np.nan
        )
        sources = history.compute(self.expectation.habit_sources)[rows]
        predicted = self.expectation.regression.predict(np.hstack([values, sources]))
        scaled, targets = history.to_learn(rows), dict(history.targets)
        weeks = (history.times - history.times[0]) // WEEK
        for column, expected, widening in zip(own, predicted.expected.T, predicted.widening.T):
            if column >= 0:
                errors = scaled[:, column] - (expected - history.low[column]) / history.span[column]
                errors[widening > UNFAMILIAR] = np.nan
                drift = _not_returned(_by_week(errors, weeks[rows], self._begins_with(history)))
                targets[column] = (
                    targets.get(column, history.scaled[:, column])
                    - drift[weeks.clip(max=len(drift) - 1)]
                )
        return targets

    @property
    def settled(self) -> bool:
        return self.days >= SETTLED_DAYS and not self.is_provisional

    def to_json(self) -> Json:
        return vars(self) | {"expectation": self.expectation.to_json()}

    @classmethod
    def from_json(cls, stored: Json) -> "Reference":
        return cls(
            expectation=Expectation.from_json(stored["expectation"]),
            basis=stored["basis"],
            days=stored["days"],
            span=stored["span"] and tuple(stored["span"]),
            is_provisional=stored["is_provisional"],
        )


def next_reference(
    earlier: Sequence[Reference], moves: Mapping[str, Array], terms: Sequence[str], refit: Refit
) -> Reference:
    """Choose the earlier reference that has most of today's verdicts and no other, and bring it up
    to date.

    `moves` has a mask of the columns that each verdict is about. `terms` is the rest of the basis,
    which holds for all.
    """
    basis = SEPARATOR.join([*moves, *terms])
    usable = [one for one in earlier if one.parts - moves.keys() == set(terms)]
    if not usable:
        return Reference.of(refit.expectation, basis, refit.history)
    closest = max(usable, key=lambda one: (len(one.parts), one.days))
    moved = [columns for verdict, columns in moves.items() if verdict not in closest.parts]
    if not moved and not closest.may_grow(refit.history):
        return closest
    return closest.refitted(
        basis, refit, np.any([np.zeros(len(refit.watched), bool), *moved], axis=0)
    )


def _by_week(errors: Array, weeks: Array, is_anchored: bool) -> Array:
    """Return each week's median error. A week with few keeps that of the week before.

    No fit is free of bias. Were that taken for a drift, each growth would add it again. So the
    error of the first weeks is taken off, if they are the reference's own.
    """
    first = errors[(weeks < ANCHOR_WEEKS) & ~np.isnan(errors)]
    bias = np.median(first) if len(first) and is_anchored else 0
    medians = np.zeros(weeks[-1] + 1, np.float32)
    for week, own in enumerate(np.split(errors, np.searchsorted(weeks, range(1, len(medians))))):
        known = own[~np.isnan(own)]
        medians[week] = (
            np.median(known) - bias if len(known) > LEAST_FAMILIAR * len(own) else medians[week - 1]
        )
    return medians


def _not_returned(drift: Array) -> Array:
    """Keep the weeks since a drift was last near zero.

    One that went back by itself was a season, and no wear.
    """
    # The median of three weeks, as a loss of power does not show in a calm one.
    steady = np.array([np.median(drift[max(end - 3, 0) : end]) for end in range(1, len(drift) + 1)])
    is_back = steady * np.sign(steady[-1]) <= RETURNED * np.maximum.accumulate(np.abs(steady))
    returned = np.flatnonzero(is_back).max(initial=0)
    return np.where(np.arange(len(drift)) >= returned, drift, 0)
