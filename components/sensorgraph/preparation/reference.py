"""The behaviour that was last accepted as normal, as linear relations. Wear is measured from it.

One model hands it on to the next. Were it fitted anew each time, it would follow the wear in small steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sensorgraph.core.types import Array, Json
from sensorgraph.preparation.kinds.signals import Signals
from sensorgraph.preparation.scaling.scaler import Scaler

NOISE_FLOOR = 0.01  # of a sensor's range
# In a relation's own scatter. Lower finds wear sooner, and takes more of the seasons for wear.
LEAST_LIMIT = 2.5
HEADROOM = 1.5  # over the furthest that a day of the history strayed
# A relation bends when a season carries it beyond its usual spread, so it may be off by this share of the way.
BEND = 0.1
SETTLED_WINDOWS = 7  # a reference from fewer days is a first guess, and the next training replaces it
SAMPLED_ROWS, MOST_WINDOWS = 240, 120
SWITCH_LEVELS = 2


@dataclass(frozen=True)
class Reference:
    """Linear relations between the columns, as last accepted.

    Its statistics are of scaled columns: (value - low) / span.
    """

    columns: Sequence[str]  # named so that the same name means the same quantity in every model
    low: Array
    span: Array
    mean: Array
    covariance: Array
    limits: Array  # a column is astray once it typically strays further, in its own scatter
    switches: Array  # whether it is only ever on or off, and so cannot wear
    basis: str  # what had been accepted when it was fitted
    windows: int  # days of history behind it

    @classmethod
    def fit(cls, scaled: Array, signals: Signals, scaler: Scaler, window: int, basis: str) -> "Reference":
        switches = np.array([_is_switch(column) for column in scaled.T])
        plain = replace(cls.of_scaler(signals, scaler), switches=switches, basis=basis, windows=len(scaled) // window)
        days = np.array_split(scaled, max(plain.windows, 1))
        samples = [day[:: 1 + len(day) // SAMPLED_ROWS] - plain.mean for day in days[:: 1 + len(days) // MOST_WINDOWS]]
        precision = plain.precision
        strayed = (plain.straying(rows, rows @ precision, precision.diagonal()) for rows in samples)
        furthest = np.max([np.median(rows, axis=0) for rows in strayed], axis=0)
        return replace(plain, limits=np.maximum(HEADROOM * furthest, LEAST_LIMIT))

    @classmethod
    def of_scaler(cls, signals: Signals, scaler: Scaler) -> "Reference":
        """Build a reference from a scaler alone, as for a format 1 model."""
        columns = len(scaler.mean)
        covariance = scaler.covariance + NOISE_FLOOR**2 * np.eye(columns)
        limits, switches = np.full(columns, LEAST_LIMIT), np.zeros(columns, bool)
        low = scaler.low + signals.origins
        return cls(signals.quantities, low, scaler.span, scaler.mean, covariance, limits, switches, "", 0)

    @property
    def settled(self) -> bool:
        return self.windows >= SETTLED_WINDOWS

    @cached_property
    def precision(self) -> Array:
        return np.linalg.inv(self.covariance)

    def straying(self, centred: Array, tension: Array, stiffness: Array) -> Array:
        """Compute how far each value lies from what the other columns imply, in its own scatter, as [rows, columns].

        `tension` is the `centred` rows times the precision, and `stiffness` is the precision's diagonal.
        """
        residual = tension / stiffness
        carried = (np.abs(centred - residual) - np.sqrt(self.covariance.diagonal())).clip(0)
        return np.asarray((np.abs(residual) - BEND * carried) * np.sqrt(stiffness))

    def expected(self, scaled: Array, suspects: Sequence[int]) -> Array:
        """Compute what the other columns imply for the suspects, as [rows, suspects]."""
        tension = (scaled - self.mean) @ self.precision[:, suspects]
        return scaled[:, suspects] - np.linalg.solve(self.precision[np.ix_(suspects, suspects)], tension.T).T

    def handed_on(self, fresh: "Reference") -> "Reference":
        """Return this reference in the columns and scale of `fresh`.

        A new column keeps its fresh relation to the others.
        """
        position = {name: index for index, name in enumerate(self.columns)}
        kept = np.array([index for index, name in enumerate(fresh.columns) if name in position], int)
        if not len(kept):
            return fresh
        own = [position[fresh.columns[index]] for index in kept]
        stretch = self.span[own] / fresh.span[kept]
        kept_mean = (self.low[own] - fresh.low[kept]) / fresh.span[kept] + stretch * self.mean[own]
        kept_covariance = self.covariance[np.ix_(own, own)] * np.outer(stretch, stretch)

        among_kept = fresh.covariance[np.ix_(kept, kept)]
        on_kept = np.linalg.solve(among_kept, fresh.covariance[kept]).T  # [columns, kept]: regression weights
        mean = fresh.mean + on_kept @ (kept_mean - fresh.mean[kept])
        covariance = fresh.covariance + on_kept @ (kept_covariance - among_kept) @ on_kept.T
        limits = fresh.limits.copy()
        limits[kept] = self.limits[own]
        return replace(fresh, mean=mean, covariance=covariance, limits=limits, windows=self.windows)

    def to_json(self) -> Json:
        arrays = ("low", "span", "mean", "covariance", "limits", "switches")
        about = {"basis": self.basis, "windows": self.windows, "columns": list(self.columns)}
        return about | {name: getattr(self, name).tolist() for name in arrays}

    @classmethod
    def from_json(cls, stored: Json) -> "Reference":
        plain = ("basis", "windows", "columns")
        arrays: Json = {name: np.array(value) for name, value in stored.items() if name not in plain}
        return cls(**(stored | arrays))


def _is_switch(column: Array) -> bool:
    return len(np.unique(column[:100])) <= SWITCH_LEVELS and len(np.unique(column)) == SWITCH_LEVELS
