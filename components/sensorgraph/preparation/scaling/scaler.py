"""Min-max scaling, with a best guess for readings that are missing or arrive coarsely rounded."""

from dataclasses import dataclass

import numpy as np

from sensorgraph.core.types import Array
from sensorgraph.preparation.scaling.imputer import Imputer
from sensorgraph.preparation.scaling.rounding import RoundingDetector, unseen_grids

LIMITS = (-4.0, 5.0)  # history spans 0 to 1; further out, a reading is no more surprising
# times its size: a constant sensor that moves is evidence, but not overwhelming
CONSTANT_SPAN = 3.0
SAMPLE_ROWS = 50_000
# of a sensor's span. No relation is trusted to be tighter, as where sensors repeat each other
NOISE_FLOOR = 0.01


@dataclass(frozen=True)
class Scaler:
    low: Array  # [sensors]
    span: Array  # [sensors]
    mean: Array  # [sensors] scaled
    covariance: Array  # [sensors, sensors] scaled
    grids: Array  # [sensors, grids] powers of ten that history was not rounded to; else NaN

    @classmethod
    def fit(cls, values: Array) -> "Scaler":
        """Fit a scaler on values without gaps."""
        low = values.min(0).astype(float)
        high = values.max(0).astype(float)
        constant = high - low <= 4 * np.finfo(np.float32).eps * np.abs(high)
        span = np.where(constant, CONSTANT_SPAN * np.maximum(np.abs(high), 1), high - low)

        mean = (values.mean(0, dtype=float) - low) / span
        sample = values[:: max(1, len(values) // SAMPLE_ROWS)].astype(float)
        centred = (sample - low) / span - mean
        covariance = centred.T @ centred / len(centred)
        return cls(low, span, mean, covariance, unseen_grids(sample, span))

    @property
    def noisy_covariance(self) -> Array:
        return self.covariance + NOISE_FLOOR**2 * np.eye(len(self.mean))

    def scale(self, values: Array) -> Array:
        return (values - self.low) / self.span

    def unscale(self, scaled: Array) -> Array:
        return (scaled * self.span + self.low).astype(np.float32)


class Scaling:
    """Applies a `Scaler` to one stream of rows."""

    STATE = ("rounding",)

    def __init__(self, scaler: Scaler) -> None:
        self.scaler = scaler
        self.rounding = RoundingDetector(scaler.grids)
        self.imputer = Imputer(scaler.mean, np.linalg.inv(scaler.noisy_covariance))

    def push(self, values: Array) -> tuple[Array, Array]:
        """Return the scaled values, and their uncertainty: 0, the step of its rounding, or infinite
        if missing.
        """
        values = values.astype(float)
        missing = np.isnan(values)
        uncertainty = self.rounding.push(values)
        scaled = self.scaler.scale(values)
        if missing.any() or uncertainty.any():
            uncertainty = np.where(missing, np.inf, uncertainty / self.scaler.span)
            scaled = np.where(missing, self.scaler.mean, scaled).clip(*LIMITS)
            self.imputer.impute(scaled, uncertainty)
        return scaled.clip(*LIMITS).astype(np.float32), uncertainty
