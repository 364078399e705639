"""Show times in an asset's zone, and read those that a person types.

A zone's name is one like Europe/Berlin, or an offset like UTC+02:00.
"""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.time import Moment, iso, tick_of

DATE = r"[12]\d{3}-\d\d-\d\d"


def zone_with_offset(microseconds: int) -> str:
    return str(timezone(timedelta(microseconds=microseconds)))


def when(moment: Moment, zone: str | None = None) -> str:
    """Write a moment for a person.

    One that has a zone is moved to `zone`, or else to UTC, and says so.
    """
    if isinstance(moment, int):
        return f"row {moment}"
    time = datetime.fromisoformat(moment)
    time = time.astimezone(_zone(zone or "UTC")) if time.tzinfo else time
    return f"{time.day} {time:%b %Y %H:%M:%S}".removesuffix(":00") + f" {time:%Z}".rstrip()


def typed_text(moment: Moment, zone: str) -> str:
    """Write a moment so that `typed_moment` reads it back, to the minute."""
    if isinstance(moment, int):
        return str(max(moment, 0))
    time = datetime.fromisoformat(moment)
    return (time.astimezone(_zone(zone)) if time.tzinfo else time).isoformat(timespec="minutes")


def typed_moment(text: str, like: Moment, zone: str | None, is_end: bool = False) -> Moment:
    """Read a time onto the clock of the moment `like`.

    A date that ends a period includes its day.
    """
    if isinstance(like, int):
        if not re.fullmatch(r"[0-9]{1,15}", text):
            raise SensorgraphError(
                f"{text!r} is no row number, and this asset's rows have no times."
            )
        return int(text)
    if not (time := _parsed(text)):
        raise SensorgraphError(f"{text!r} is no time. Write it like 2024-05-01 08:00.")
    if is_end and re.fullmatch(DATE, text):
        time = datetime.combine(time, datetime.max.time())
    if like.endswith("Z"):
        return iso(tick_of(_in_utc(time, zone).isoformat()), utc=True)
    if time.tzinfo:
        raise SensorgraphError(
            f"{text!r} has a zone, and this asset's times have none. Write it as they are written."
        )
    return time.isoformat()


def _parsed(text: str) -> datetime | None:
    try:
        return datetime.fromisoformat(text) if re.match(DATE, text) else None
    except ValueError:
        return None


def _in_utc(time: datetime, zone: str | None) -> datetime:
    if time.tzinfo is None:
        if zone is None:
            raise SensorgraphError(
                f"{time:%Y-%m-%d %H:%M} has no zone. "
                "Add Z or one like +02:00, or set `read.timezone`."
            )
        time = time.replace(tzinfo=_zone(zone))
        if time.utcoffset() != time.replace(fold=1).utcoffset():
            raise SensorgraphError(
                f"the clocks change at {time:%Y-%m-%d %H:%M} in {zone}. Add a zone like +02:00."
            )
    return time.astimezone(UTC)


def _zone(name: str) -> tzinfo:
    try:
        if re.fullmatch(r"UTC[-+]\d\d:\d\d", name):
            return datetime.strptime(name, "UTC%z").tzinfo or UTC
        return ZoneInfo(name)
    except (ValueError, OSError, ZoneInfoNotFoundError):
        raise SensorgraphError(
            f"{name!r} is no time zone. Write it like Europe/Berlin or UTC+02:00."
        ) from None
