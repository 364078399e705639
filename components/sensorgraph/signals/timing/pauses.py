"""Learn how long a healthy feed may pause. A plant that stops every night has not fallen silent."""

from dataclasses import dataclass, field

import numpy as np

from sensorgraph.core.readings import Readings
from sensorgraph.core.types import Array
from sensorgraph.signals.kinds.signals import Signals, without_codes
from sensorgraph.signals.settings import Timing

LEAST_ROWS = 30  # a shorter pause is a hiccup, and nobody needs to hear of it
HEADROOM = 1.5


@dataclass(frozen=True)
class PauseLimits:
    """How long the feed and each sensor may pause, in the model's rows.

    A sensor that is not listed has `LEAST_ROWS`.
    """

    feed: int = LEAST_ROWS
    sensors: dict[str, int] = field(default_factory=dict)

    @classmethod
    def fit(
        cls, history: Readings, usual: Array, signals: Signals, timing: Timing
    ) -> "PauseLimits":
        """Learn the limits from a sorted history.

        A pause counts if the rows on either side of it, and within it, are `usual`.
        """
        known = ~np.isnan(without_codes(history.select(signals.sensors), signals.error_codes))
        unusual_so_far = np.cumsum(~usual)

        def patience(clock: Array, heard: Array, step: int) -> int:
            rows = np.flatnonzero(heard & usual)
            pauses = np.diff(clock[rows])[np.diff(unusual_so_far[rows]) == 0] / step
            # The longest may have been an outage. One that came twice is a habit.
            return (
                max(round(HEADROOM * np.partition(pauses, -2)[-2]), LEAST_ROWS)
                if len(pauses) > 1
                else LEAST_ROWS
            )

        feed = patience(history.clock, np.asarray(known.any(1)), timing.interval or 1)
        # such an export is silent while nothing moves
        feed = max(feed, timing.max_gap * timing.on_change)
        rows_per_step = max((timing.interval or 1) // (history.interval or 1), 1)
        numbers = np.arange(len(history))
        own = {
            name: patience(numbers, heard, rows_per_step)
            for name, heard in zip(signals.sensors, known.T)
        }
        return cls(feed, {name: rows for name, rows in own.items() if rows > LEAST_ROWS})

    def of(self, sensors: tuple[str, ...]) -> Array:
        return np.array([self.sensors.get(sensor, LEAST_ROWS) for sensor in sensors])
