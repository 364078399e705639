"""Convert between times, durations and their text.

A *tick* is a position on a table's clock: microseconds since 1970, or a row number where there are
no times. A *moment* is a tick as users write it: an ISO 8601 time, or that row number.
"""

import re
import time
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

SECOND = 1_000_000
UNITS = {
    "ms": SECOND // 1000,
    "s": SECOND,
    "min": 60 * SECOND,
    "h": 3600 * SECOND,
    "d": 86400 * SECOND,
}
HOUR, DAY = UNITS["h"], UNITS["d"]
UNTIMED_STEP = UNITS["min"]  # rows without times are taken to be this far apart
EPOCH = datetime(1970, 1, 1)
# ticks beyond any row's, whose difference from one does not overflow
EARLIEST, LATEST = -(1 << 62), 1 << 62

Moment = int | str
Period = Sequence[Moment]  # its first and last moment, both included


def microseconds(duration: str) -> int:
    """Parse a duration such as `5min`."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?([a-z]+)", duration)
    if not match or match[2] not in UNITS or float(match[1]) * UNITS[match[2]] < 1:
        raise ValueError(
            f"{duration!r} is not a duration. Write it like 500ms, 10s, 5min, 2h or 30d"
        )
    return round(float(match[1]) * UNITS[match[2]])


def tick_of(moment: Moment) -> int:
    """Convert a moment to a tick. A time with a zone is taken in UTC."""
    if isinstance(moment, int):
        return moment
    when = datetime.fromisoformat(moment)
    when = when.astimezone(UTC).replace(tzinfo=None) if when.tzinfo else when
    return (when - EPOCH) // timedelta(microseconds=1)


def moved(moment: Moment, ticks: int) -> Moment:
    """Return the moment that is `ticks` later."""
    if isinstance(moment, int):
        return moment + ticks
    return iso(tick_of(moment) + ticks, utc=moment.endswith("Z"))


def iso(tick: int, utc: bool) -> str:
    """Write a tick as an ISO 8601 time."""
    return (EPOCH + timedelta(microseconds=int(tick))).isoformat() + ("Z" if utc else "")


def now() -> int:
    """Return the present as a tick, in UTC."""
    return time.time_ns() // 1000
