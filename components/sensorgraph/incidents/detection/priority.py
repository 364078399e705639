"""Rate a deviation by its size against the sensor's own range, and by its growth."""

from dataclasses import dataclass

import numpy as np

from sensorgraph.core.types import Array
from sensorgraph.incidents.incident import PRIORITIES
from sensorgraph.signals.preparation import Preparation

NOTICE, WARNING, CRITICAL = range(len(PRIORITIES))

# Both in spans of the history's range.
LARGE = 0.1  # a residual that is worth a look
FAR = 1.0  # a distance beyond that range that is critical
# A deviation that has doubled since it was raised is rated as if it were four times its size.
DOUBLED, GROWTH_FACTOR = 2.0, 4.0
# A sensor that hardly moved in the history leaves its range for a trifle. So a span is at least:
LEAST_SPAN_OF_LEVEL = 0.05
LEAST_SPAN_IN_STDS = 4
CLEAR = 4  # standard deviations. A residual within the sensor's own scatter is small


@dataclass(frozen=True)
class SensorRanges:
    """What the history had of each column. Each attribute is [columns]."""

    low: Array
    high: Array
    span: Array
    final: Array  # the level at which it ended, if that was set aside as unusual; otherwise NaN

    @classmethod
    def of(cls, preparation: Preparation) -> "SensorRanges":
        scaler = preparation.scaler
        low, high = np.transpose(preparation.ranges) - preparation.signals.origins
        floors = [
            LEAST_SPAN_OF_LEVEL * np.abs(low + high) / 2,
            LEAST_SPAN_IN_STDS * scaler.std * scaler.span,
        ]
        span = np.max([high - low, *floors], axis=0)
        final = np.array(preparation.final_levels or [None] * len(low), float)
        return cls(low, high, np.where(span > 0, span, scaler.span), final)

    def size(self, observed: Array, expected: Array, column: Array | int) -> Array:
        """Return the size of some residuals, in spans."""
        return self._unless_final(np.abs(observed - expected), observed, column)

    def beyond(self, observed: Array, column: Array | int) -> Array:
        """Return how many spans some readings lie outside the history's range."""
        distance = np.abs(observed - observed.clip(self.low[column], self.high[column]))
        return self._unless_final(distance, observed, column)

    def _unless_final(self, distance: Array, observed: Array, column: Array | int) -> Array:
        """A change that was already there at the end of the history counts only as it grows."""
        middle = (self.low + self.high)[column] / 2
        further = (observed - middle) / (self.final[column] - middle)
        return np.nan_to_num(
            np.where(further > 0, (further - 1).clip(0), distance / self.span[column])
        )


def rank_of(
    size: Array, z: Array | float, beyond: Array | float, has_doubled: Array | bool = False
) -> Array:
    """Rate some deviations.

    Args:
        size: The residual, in spans.
        z: The residual, in standard deviations.
        beyond: How many spans the reading has stayed outside the history's range.
        has_doubled: Whether it is twice what it was when it was raised.
    """
    factor = np.where(has_doubled, GROWTH_FACTOR, 1)
    is_large = (factor * size >= LARGE) & (np.abs(z) > CLEAR)
    is_critical = (factor * beyond >= FAR) | (is_large & has_doubled & (factor * size >= FAR))
    is_large |= factor * beyond >= FAR / GROWTH_FACTOR
    return np.where(is_critical, CRITICAL, np.where(is_large, WARNING, NOTICE))
