"""Place times in the hour, the day, the week or the month, by the clock on the asset's own wall."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import lru_cache
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np

from sensorgraph.core.time import DAY, HOUR, SECOND
from sensorgraph.core.types import Array

Cycle = Literal["hour", "day", "workday", "week", "month", "month's end"]
LENGTHS: dict[Cycle, int] = {
    "hour": HOUR,
    "day": DAY,
    "workday": DAY,
    "week": 7 * DAY,
    "month": 31 * DAY,
    "month's end": 31 * DAY,  # counted back from its last day
}
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
OUTSIDE = -1  # the position of a weekend, among workdays


@dataclass(frozen=True)
class Calendar:
    """One cycle of the calendar. Times and positions are in microseconds."""

    cycle: Cycle
    zone: str | None = None  # without one, times are taken as they are
    # that is added to a time, so that a row which comes a little early is in the same place
    shift: int = 0

    @property
    def length(self) -> int:
        return LENGTHS[self.cycle]

    def place(self, times: Array) -> tuple[Array, Array]:
        """Return the number of the turn that each time is in, and its position in that turn."""
        local = _local(times + self.shift, self.zone)
        if self.cycle in ("month", "month's end"):
            months = local.astype("datetime64[us]").astype("datetime64[M]")
            first, end = (
                one.astype("datetime64[us]").astype(np.int64) for one in (months, months + 1)
            )
            return months.astype(np.int64), local - (
                first if self.cycle == "month" else end - self.length
            )
        since_monday = local + 3 * DAY  # 1970 began on a Thursday
        turns, positions = np.divmod(since_monday, self.length)
        return turns, np.where(
            turns % 7 < 5, positions, OUTSIDE
        ) if self.cycle == "workday" else positions

    def name(self, position: int) -> str:
        """Say when a position is, such as "at 06:00 on Monday"."""
        day, rest = divmod(position, DAY)
        time = f"at {datetime.min + timedelta(microseconds=rest):%H:%M}"
        if self.cycle == "hour":
            return f"at minute {rest // (60 * SECOND)}"
        if self.cycle == "week":
            return f"{time} on {WEEKDAYS[day]}"
        if self.cycle == "month":
            return f"{time} on day {day + 1} of the month"
        if self.cycle == "month's end":
            before = self.length // DAY - 1 - day
            return (
                f"{time} "
                + (f"{before} day{'s' * (before > 1)} before" if before else "on")
                + " the month's last day"
            )
        return time

    @property
    def turns(self) -> str:
        """What its turns are called."""
        return self.cycle.removesuffix("'s end") + "s"


def _local(times: Array, zone: str | None) -> Array:
    if zone is None:
        return times
    quarter = HOUR // 4  # every zone changes its offset on one
    quarters, quarter_of = np.unique(times // quarter, return_inverse=True)
    offsets = np.array(
        [_offset(zone, start * quarter // SECOND) for start in quarters.tolist()], np.int64
    )
    return np.asarray(times + offsets[quarter_of])


@lru_cache(1 << 16)
def _offset(zone: str, second: int) -> int:
    offset = datetime.fromtimestamp(second, ZoneInfo(zone)).utcoffset()
    return (offset or timedelta()) // timedelta(microseconds=1)


def months_met(times: Array, step: int) -> list[int]:
    """List the months of the year, from 1, of which some rows hold a week or more."""
    months = times.astype("datetime64[us]").astype("datetime64[M]").astype(int) % 12 + 1
    return [int(month) for month in np.flatnonzero(np.bincount(months) * step >= LENGTHS["week"])]
