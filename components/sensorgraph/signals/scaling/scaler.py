"""Min-max scaling."""

from dataclasses import dataclass

import numpy as np

from sensorgraph.core.types import Array
from sensorgraph.signals.scaling.rounding import unseen_grids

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
    std: Array  # [sensors] scaled
    grids: Array  # [sensors, grids] powers of ten that history was not rounded to; else NaN

    @classmethod
    def fit(cls, values: Array) -> "Scaler":
        """Fit a scaler on [rows, sensors], which may have gaps."""
        low = np.fmin.reduce(values).astype(float)
        high = np.fmax.reduce(values).astype(float)
        constant = high - low <= 4 * np.finfo(np.float32).eps * np.abs(high)
        span = np.where(constant, CONSTANT_SPAN * np.maximum(np.abs(high), 1), high - low)

        is_complete = not np.isnan(values).any()
        sample = values[:: max(1, len(values) // SAMPLE_ROWS)] if is_complete else values
        mean = (np.nanmean(sample, 0, dtype=float) - low) / span
        std = np.nanstd(sample, 0, dtype=float) / span
        return cls(low, span, mean, std, unseen_grids(sample, span))

    def scale(self, values: Array) -> Array:
        return (values - self.low) / self.span

    def unscale(self, scaled: Array) -> Array:
        return (scaled * self.span + self.low).astype(np.float32)
