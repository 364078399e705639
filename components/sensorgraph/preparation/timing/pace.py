"""How many of a model's rows make an hour, a day and a month."""

from dataclasses import dataclass

from sensorgraph.core.time import UNITS

UNTIMED_STEP = UNITS["min"]  # rows without times are taken to be this far apart
BLOCKS = 24
LEAST_BLOCK = 10  # rows; where they come hourly, a day has too few to judge by, and a window is longer
MONTH_DAYS = 30


@dataclass(frozen=True)
class Pace:
    interval: int | None  # microseconds

    @property
    def day(self) -> float:
        return UNITS["d"] / (self.interval or UNTIMED_STEP)

    @property
    def month(self) -> float:
        return MONTH_DAYS * self.day

    @property
    def block(self) -> int:
        """The rows in about an hour."""
        return max(round(self.day / BLOCKS), LEAST_BLOCK)

    @property
    def window(self) -> int:
        """The rows in about a day. A change that outlasts it is a lasting one."""
        return BLOCKS * self.block

    def ticks(self, rows: float) -> int:
        """Return how far the clock moves in that many rows."""
        return round(rows * (self.interval or 1))
