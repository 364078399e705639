"""Look up a time zone's offset from UTC by its abbreviation."""

from datetime import datetime
from zoneinfo import ZoneInfo

import polars as pl

from sensorgraph.core.time import UNITS
from sensorgraph.core.types import Array
from sensorgraph.reading.sheet import reject

# CST, IST and AST each stand for several zones, and are left out.
HOURS = {
    "z": 0,
    "ut": 0,
    "utc": 0,
    "gmt": 0,
    "wet": 0,
    "west": 1,
    "bst": 1,
    "cet": 1,
    "cest": 2,
    "mez": 1,
    "mesz": 2,
}
HOURS |= {
    "eet": 2,
    "eest": 3,
    "msk": 3,
    "wat": 1,
    "cat": 2,
    "sast": 2,
    "eat": 3,
    "pkt": 5,
    "ict": 7,
    "wib": 7,
}
HOURS |= {
    "hkt": 8,
    "sgt": 8,
    "awst": 8,
    "jst": 9,
    "kst": 9,
    "aest": 10,
    "aedt": 11,
    "nzst": 12,
    "nzdt": 13,
}
HOURS |= {
    "brt": -3,
    "adt": -3,
    "edt": -4,
    "est": -5,
    "cdt": -5,
    "mdt": -6,
    "mst": -7,
    "pdt": -7,
    "pst": -8,
}
HOURS |= {"akdt": -8, "akst": -9, "hst": -10}
HALF_HOURS = {"acst": 9.5, "acdt": 10.5, "nst": -3.5, "ndt": -2.5}


def offsets(zones: pl.Series, cells: pl.Series, timezone: str | None, year: int) -> Array:
    """Return the zones' offsets in microseconds.

    What the user's `timezone` calls itself in that `year` comes first.
    """
    hours = {name: float(offset) for name, offset in (HOURS | HALF_HOURS).items()}
    if (zones == "cdt").any():
        hours["cst"] = -6
    for month in (1, 7) if timezone else ():
        moment = datetime(year, month, 15, tzinfo=ZoneInfo(timezone or ""))
        hours[moment.strftime("%Z").lower()] = (
            moment.replace(tzinfo=ZoneInfo("UTC")) - moment
        ).total_seconds() / 3600
    found = zones.fill_null("utc").replace_strict(hours, default=None, return_dtype=pl.Float64)
    cause = (
        "has a zone that is unknown, or that several places share. "
        "Set `read.timezone`, such as America/Chicago."
    )
    reject(found.is_null(), cells, cause)
    return (found * UNITS["h"]).cast(pl.Int64).to_numpy()
