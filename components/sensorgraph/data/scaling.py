"""Min-max scaling, and a best guess for readings that are missing or arrive coarsely rounded."""

from dataclasses import dataclass

import numpy as np

from sensorgraph.data.readings import last_true
from sensorgraph.storage import Array

LIMITS = (-4.0, 5.0)  # history spans 0 to 1; further out, a reading is no more surprising
CONSTANT_SPAN = 3.0  # times its size: a constant sensor that moves is evidence, but not overwhelming
GRIDS = 10.0 ** np.arange(5)  # the roundings that are looked for, in hundredths of a sensor's span
CHANGES_TO_CONFIRM = 3
RIDGE = 1e-4


@dataclass(frozen=True)
class Scaler:
    low: Array  # [sensors]
    span: Array  # [sensors]
    mean: Array  # [sensors] scaled
    covariance: Array  # [sensors, sensors] scaled
    grids: Array  # [sensors, grids] powers of ten that history was not rounded to; else NaN

    @classmethod
    def fit(cls, values: Array) -> "Scaler":
        low, high = np.nanmin(values, 0).astype(float), np.nanmax(values, 0).astype(float)
        constant = high - low <= 4 * np.finfo(np.float32).eps * np.abs(high)
        span = np.where(constant, CONSTANT_SPAN * np.maximum(np.abs(high), 1), high - low)
        sample = values[:: max(1, len(values) // 50_000)].astype(float)
        mean = (np.nanmean(values, 0, dtype=float) - low) / span
        centred = np.nan_to_num((sample - low) / span - mean)
        grids = 10.0 ** np.ceil(np.log10(span / 100))[:, None] * GRIDS
        sample = sample[:: max(1, len(sample) // 2_000)]
        nonzero = (np.abs(sample) > 0)[..., None]
        rounded = 2 * (_on_grid(sample, grids) & nonzero).sum(0) >= nonzero.sum(0)
        return cls(low, span, mean, centred.T @ centred / len(centred), np.where(rounded, np.nan, grids))

    def unscale(self, scaled: Array) -> Array:
        return (scaled * self.span + self.low).astype(np.float32)


def _on_grid(values: Array, grids: Array) -> Array:
    multiples = values[..., None] / grids
    return np.abs(multiples - np.round(multiples)) <= 2e-7 * np.abs(multiples)


class Scaling:
    """A `Scaler` at work on one stream of rows."""

    def __init__(self, scaler: Scaler) -> None:
        self.scaler = scaler
        self.precision = np.linalg.inv(scaler.covariance + RIDGE * np.eye(len(scaler.mean)))
        self.previous = np.full(len(scaler.mean), np.nan)
        self.changes = np.zeros(scaler.grids.shape, int)  # since the last value off each grid
        self.always_on = np.isfinite(scaler.grids)

    def push(self, values: Array) -> tuple[Array, Array]:
        """The scaled values, and the doubt in each: 0, the step of its rounding, or infinite if missing."""
        scaler, values = self.scaler, values.astype(float)
        doubt = np.where(np.isnan(values), np.inf, self._rounding(values) / scaler.span)
        scaled = np.where(np.isnan(values), scaler.mean, (values - scaler.low) / scaler.span).clip(*LIMITS)
        unsure = np.flatnonzero(doubt.any(1))
        if len(unsure):
            patterns, pattern_of = np.unique(doubt[unsure], axis=0, return_inverse=True)
            groups = np.split(unsure[np.argsort(pattern_of, kind="stable")], np.cumsum(np.bincount(pattern_of)))
            for pattern, rows in zip(patterns, groups):
                self._condition(scaled, rows, pattern)
        return scaled.astype(np.float32), doubt

    def _condition(self, scaled: Array, rows: Array, doubt: Array) -> None:
        """Move doubtful values to what the other sensors imply, as far as their doubt allows."""
        which = np.flatnonzero(doubt)
        step = doubt[which]
        system = self.precision[np.ix_(which, which)] + np.diag(12 / step**2)  # rounding has variance step²/12
        pull = np.linalg.solve(system, self.precision[which] @ (scaled[rows] - self.scaler.mean).T).T
        cells = np.ix_(rows, which)
        scaled[cells] = (scaled[cells] - pull.clip(-step / 2, step / 2)).clip(*LIMITS)

    def _rounding(self, values: Array) -> Array:
        """The coarsest new grid that a sensor has moved along, or has kept to from its first row."""
        grids = self.scaler.grids
        if not len(values):
            return values
        off = ~_on_grid(values, grids) & (np.isfinite(values)[..., None] | np.isnan(grids))  # [rows, sensors, grids]
        changed = np.abs(np.diff(values, axis=0, prepend=self.previous[None])) > 0
        total = np.cumsum(changed, 0, dtype=np.int32)[..., None]
        last_off = last_true(off)
        changes = total - np.where(last_off >= 0, np.maximum.accumulate(total * off, 0), -self.changes)
        always_on = self.always_on & (last_off < 0)
        self.previous, self.always_on = values[-1], always_on[-1]
        self.changes = changes[-1].clip(max=CHANGES_TO_CONFIRM)
        # Zero lies on every grid, and is what a dead sensor reads.
        rounded = (changes >= CHANGES_TO_CONFIRM) | (always_on & (values != 0)[..., None])
        return np.where(rounded, grids, 0).max(2)
