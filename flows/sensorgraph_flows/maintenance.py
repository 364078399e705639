"""Declare a maintenance window, from times as a person writes them."""

import re
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.time import Moment, iso, tick_of
from sensorgraph.history.row_store import RowStore
from sensorgraph.incidents.answers import add_window
from sensorgraph.incidents.ledger import Ledger
from sensorgraph.incidents.review import Review
from sensorgraph.incidents.silences import MaintenanceWindow

DATE = r"[12]\d{3}-\d\d-\d\d"


def declare(
    ledger: Ledger, store: RowStore, zone: str | None, start: str, end: str, note: str | None
) -> MaintenanceWindow:
    """Add a window to the ledger and the review. A time without a zone is in the asset's `zone`."""
    paths = store.paths
    known = store.state.newest or (Review.load(paths).reviewed if paths.review.exists() else None)
    if known is None:
        raise SensorgraphError(f"{paths.asset} has no rows yet, so its clock is unknown. Run `sensorgraph run` first.")
    first, last = _moment(start, known, zone, is_end=False), _moment(end, known, zone, is_end=True)
    if tick_of(last) <= tick_of(first):
        raise SensorgraphError(f"the window ends at {end}, which is not after its start at {start}.")
    return add_window(ledger, paths, first, last, note)


def _moment(text: str, like: Moment, zone: str | None, is_end: bool) -> Moment:
    """Read a time onto the clock of the moment `like`. A date that ends a window includes its day."""
    if isinstance(like, int):
        if not re.fullmatch(r"[0-9]{1,15}", text):
            raise SensorgraphError(f"{text!r} is no row number, and this asset's rows have no times.")
        return int(text)
    if not (time := _parsed(text)):
        raise SensorgraphError(f"{text!r} is no time. Write it like 2024-05-01 08:00.")
    if is_end and re.fullmatch(DATE, text):
        time = datetime.combine(time, datetime.max.time())
    if like.endswith("Z"):
        return iso(tick_of(_in_utc(time, zone).isoformat()), utc=True)
    if time.tzinfo:
        raise SensorgraphError(f"{text!r} has a zone, and this asset's times have none. Write it as they are written.")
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
                f"{time:%Y-%m-%d %H:%M} has no zone. Add Z or one like +02:00, or set `read.timezone`."
            )
        time = time.replace(tzinfo=ZoneInfo(zone))
        if time.utcoffset() != time.replace(fold=1).utcoffset():
            raise SensorgraphError(f"the clocks change at {time:%Y-%m-%d %H:%M} in {zone}. Add a zone like +02:00.")
    return time.astimezone(UTC)
