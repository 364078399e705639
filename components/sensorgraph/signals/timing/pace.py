"""Convert between a model's rows and real time."""

from dataclasses import dataclass

from sensorgraph.core.time import DAY, HOUR, UNTIMED_STEP, Moment, tick_of

STEP_TOLERANCE = 1.5  # a step this many times longer or shorter than the model's is another rate
MONTH_DAYS = 30
MONTH = MONTH_DAYS * DAY
LONGEST_GRACE = 7 * DAY


@dataclass(frozen=True)
class Pace:
    interval: int | None  # microseconds

    @property
    def step(self) -> int:
        """The microseconds from row to row."""
        return self.interval or UNTIMED_STEP

    @property
    def hour(self) -> int:
        """The rows in an hour, and at least one."""
        return self.rows(HOUR)

    @property
    def day(self) -> int:
        return self.rows(DAY)

    @property
    def month(self) -> float:
        return MONTH / self.step

    @property
    def aftermath(self) -> int:
        """The rows after a burst in which another belongs to it, whichever sensor leads it."""
        return max(self.hour, min(10, self.day))

    @property
    def repeat(self) -> int:
        """The rows after a problem in which it is still the same one, if the same sensor has it
        again.
        """
        return max(min(6 * self.aftermath, self.rows(LONGEST_GRACE)), 2)

    def is_repeat(self, pause: int, length: int) -> bool:
        """Return whether a problem that returns after a pause is the same one.

        Both are in microseconds.

        The longer it has gone on, the longer it may pause.
        """
        return pause <= max(self.repeat * self.step, min(length, LONGEST_GRACE))

    def rows(self, duration: int) -> int:
        """Return how many rows a duration holds, and at least one."""
        return max(round(duration / self.step), 1)

    def time_of(self, moment: Moment) -> int:
        """Convert a time or a row number to microseconds."""
        return tick_of(moment) * (1 if isinstance(moment, str) else self.step)

    def ticks(self, rows: float) -> int:
        """Return how far the clock moves in that many rows."""
        return round(rows * (self.interval or 1))
