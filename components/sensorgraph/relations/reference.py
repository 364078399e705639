"""The behaviour that was last accepted as normal. Wear is measured from it.

It is a frozen network, which one model hands on to the next. Were it fitted anew each time, it
would follow the wear in small steps. Through its first year it grows into the conditions that it
has not seen, and stays as it is in those that it has. A verdict moves it for its own sensors
alone.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sensorgraph.core.time import DAY
from sensorgraph.core.types import Array, Json
from sensorgraph.evidence.statistics import LEAST_STEP, counted_rows
from sensorgraph.relations.expectation import Expectation
from sensorgraph.signals.history import History
from sensorgraph.signals.kinds.signals import Signals
from sensorgraph.signals.residuals import UNFAMILIAR

SETTLED_DAYS = 7  # a reference from fewer is a first guess, and the next training replaces it
GROWING_DAYS, WEEK = 365, 7 * DAY
ANCHOR_WEEKS = 2  # from which drift is measured. More are steadier, and may hold early wear
RETURNED = 0.1  # of its largest size, under which a drift has gone back
LEAST_GROWTH = 0.1  # of its days, that must be new for it to be fitted again
LEAST_FAMILIAR = 0.2  # of a week's rows, for the week's drift to be measured
SEPARATOR = "; "  # between the parts of a basis


@dataclass(frozen=True)
class ReferenceBasis:
    """What has been accepted as normal.

    Attributes:
        moves: For each verdict that moves the reference, the sensors that it is about.
        terms: The settings that bear on every sensor.
        is_provisional: Whether an accepted change is still being measured.
    """

    moves: Mapping[str, Sequence[str]] = field(default_factory=dict)
    terms: Sequence[str] = ()
    is_provisional: bool = False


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

    def _begins_with(self, history: History) -> bool:
        return self.span is not None and bool(history.times[0] <= self.span[0])

    def without_drift(self, history: History, origins: Array, moved: Array) -> Array:
        """Return a history's values without any drift that may be wear.

        The drift is measured where the conditions are familiar. The `moved` columns keep theirs,
        and are hidden from the others.
        """
        stored = self.expectation.network
        network = stored.aligned(history.columns, origins, stored.habit_sources)
        rows = counted_rows(history.times, max(history.step, LEAST_STEP))
        habit_values = history.compute(network.habit_sources)[rows]
        residuals = network.predict(history.values[rows], habit_values, moved)
        errors = residuals.observed - residuals.expected
        errors[residuals.widening > UNFAMILIAR] = np.nan

        values = history.values.copy()
        weeks = (history.times - history.times[0]) // WEEK
        for column in np.flatnonzero(~moved):
            by_week = _by_week(errors[:, column], weeks[rows], self._begins_with(history))
            drift = _not_returned(by_week)
            values[:, column] -= drift[weeks.clip(max=len(drift) - 1)]
        return values

    @property
    def settled(self) -> bool:
        return self.days >= SETTLED_DAYS and not self.is_provisional

    def to_json(self, shared: Expectation | None = None) -> Json:
        return vars(self) | {"expectation": self.expectation.to_json(shared)}

    @classmethod
    def from_json(cls, stored: Json, shared: Expectation | None = None) -> "Reference":
        return cls(
            expectation=Expectation.from_json(stored["expectation"], shared),
            basis=stored["basis"],
            days=stored["days"],
            span=stored["span"] and tuple(stored["span"]),
            is_provisional=stored["is_provisional"],
        )


def next_reference(
    earlier: Sequence[Reference],
    basis: ReferenceBasis,
    own: Expectation,
    history: History,
    signals: Signals,
    refit: Callable[[Array], Expectation],
) -> Reference:
    """Bring up to date the earlier reference that has most of today's verdicts, and no other.

    Args:
        earlier: Those of earlier champions.
        basis: What has been accepted today.
        own: The new model's network. It becomes the reference if no earlier one will do.
        history: The new model's.
        signals: Likewise.
        refit: Trains a network to predict some corrected values, [rows, columns].
    """
    name = SEPARATOR.join([*basis.moves, *basis.terms])
    usable = [known for known in earlier if known.parts - basis.moves.keys() == set(basis.terms)]
    if not usable:
        reference = Reference.of(own, name, history)
    else:
        reference = max(usable, key=lambda known: (len(known.parts), known.days))
        new = [
            sensors for verdict, sensors in basis.moves.items() if verdict not in reference.parts
        ]
        if new or reference.may_grow(history):
            moved = np.isin(signals.columns, [sensor for sensors in new for sensor in sensors])
            corrected = reference.without_drift(history, signals.origins, moved)
            reference = Reference.of(refit(corrected), name, history)
    return replace(reference, is_provisional=basis.is_provisional)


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
