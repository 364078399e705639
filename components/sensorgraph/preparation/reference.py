"""The behaviour that was last accepted as normal. Wear is measured from it.

One model hands it on to the next. Were it fitted anew each time, it would follow the wear in small steps. Through
its first year it grows into the conditions that it has not seen, and stays as it is in those that it has.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sensorgraph.core.time import DAY
from sensorgraph.core.types import Array, Json
from sensorgraph.preparation.expectation.evidence import LEAST_STEP, UNFAMILIAR, counted_rows
from sensorgraph.preparation.expectation.expectation import Expectation, History
from sensorgraph.preparation.expectation.habit_sources import HabitSource

SETTLED_DAYS = 7  # a reference from fewer is a first guess, and the next training replaces it
GROWING_DAYS, WEEK = 365, 7 * DAY
ANCHOR_WEEKS = 2  # from which drift is measured. More are steadier, and may hold early wear
RETURNED = 0.1  # of its largest size, under which a drift has gone back
LEAST_GROWTH = 0.1  # of its days, that must be new for it to be fitted again
LEAST_FAMILIAR = 0.2  # of a week's rows, for the week's drift to be measured


@dataclass(frozen=True)
class Reference:
    expectation: Expectation
    basis: str  # what had been accepted when it was fitted
    days: int  # of history behind it
    span: tuple[int, int] | None = None  # the times of its first and last row. One of 0.2.0 has none, and does not grow

    @classmethod
    def of(cls, expectation: Expectation, basis: str, history: History) -> "Reference":
        span = int(history.times[0]), int(history.times[-1])
        return cls(expectation, basis, len(history.times) * history.step // DAY, span)

    def grown(self, history: History, allowed: Array, watched: Array, habits: Sequence[HabitSource]) -> "Reference":
        """Fit it again on a longer history, with any drift that may be wear taken off the readings."""
        if self.span is None:
            return self
        first, last = self.span
        is_young, has_its_rows = last - first < GROWING_DAYS * DAY, history.times[0] <= first
        if not (is_young and has_its_rows and history.times[-1] - last >= LEAST_GROWTH * (last - first)):
            return self
        expectation = Expectation.fit(replace(history, targets=self._without_drift(history)), allowed, watched, habits)
        return Reference.of(expectation, self.basis, history)

    def _without_drift(self, history: History) -> dict[int, Array]:
        """Take off each column's present drift, as measured where the conditions are familiar."""
        rows = counted_rows(history.times, max(history.step, LEAST_STEP))
        own = [history.columns.index(name) if name in history.columns else -1 for name in self.expectation.columns]
        values = np.where(np.array(own) >= 0, (history.scaled[rows] * history.span + history.low)[:, own], np.nan)
        sources = history.compute(self.expectation.habit_sources)[rows]
        predicted = self.expectation.regression.predict(np.hstack([values, sources]))
        scaled, targets = history.to_learn(rows), dict(history.targets)
        weeks = (history.times - history.times[0]) // WEEK
        for column, expected, widening in zip(own, predicted.expected.T, predicted.widening.T):
            if column >= 0:
                errors = scaled[:, column] - (expected - history.low[column]) / history.span[column]
                drift = _not_returned(_by_week(np.where(widening > UNFAMILIAR, np.nan, errors), weeks[rows]))
                targets[column] = targets.get(column, history.scaled[:, column]) - drift[weeks.clip(max=len(drift) - 1)]
        return targets

    @property
    def settled(self) -> bool:
        return self.days >= SETTLED_DAYS

    def to_json(self) -> Json:
        return {"basis": self.basis, "days": self.days, "span": self.span, "expectation": self.expectation.to_json()}

    @classmethod
    def from_json(cls, stored: Json) -> "Reference":
        if "expectation" in stored:
            span = stored["span"] and tuple(stored["span"])
            return cls(Expectation.from_json(stored["expectation"]), stored["basis"], stored["days"], span)
        # 0.2.0 kept a Gaussian, and did not watch columns that are only ever on or off.
        mean, covariance, low, span = (np.array(stored[name]) for name in ("mean", "covariance", "low", "span"))
        limits = np.where(stored["switches"], np.inf, stored["limits"])
        expectation = Expectation.of_gaussian(stored["columns"], mean, covariance, low, span, limits)
        return cls(expectation, stored["basis"], stored["windows"])


def _by_week(errors: Array, weeks: Array) -> Array:
    """Return each week's median error, less that of the first weeks. A week with few keeps that of the week before.

    No fit is free of bias. Were that taken for a drift, each growth would add it again.
    """
    first = errors[(weeks < ANCHOR_WEEKS) & ~np.isnan(errors)]
    bias, medians = np.median(first) if len(first) else 0, np.zeros(weeks[-1] + 1, np.float32)
    for week, own in enumerate(np.split(errors, np.searchsorted(weeks, range(1, len(medians))))):
        known = own[~np.isnan(own)]
        medians[week] = np.median(known) - bias if len(known) > LEAST_FAMILIAR * len(own) else medians[week - 1]
    return medians


def _not_returned(drift: Array) -> Array:
    """Keep the weeks since a drift was last near zero. One that went back by itself was a season, and no wear."""
    # The median of three weeks, as a loss of power does not show in a calm one.
    steady = np.array([np.median(drift[max(end - 3, 0) : end]) for end in range(1, len(drift) + 1)])
    is_back = steady * np.sign(steady[-1]) <= RETURNED * np.maximum.accumulate(np.abs(steady))
    returned = np.flatnonzero(is_back).max(initial=0)
    return np.where(np.arange(len(drift)) >= returned, drift, 0)
