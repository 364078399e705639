"""Turn the two or three parts of a written date into days.

The whole column shows which part is which.
"""

import numpy as np
import polars as pl

from sensorgraph.core.types import Array, Json
from sensorgraph.reading import words
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.sheet import Ambiguous, CellError, reject

MONTHS = {name: number for number, name in enumerate(words.MONTH.split("|"), 1)}
NO_TIME = "is not a time that I can read. Mend it, or set `read.time_format` or `read.time`."
# For dates without a year. Today's would make the same file read differently next year.
LEAP_YEAR = 2000


class AmbiguousDate(CellError, Ambiguous):
    pass


def days_of(parts: pl.DataFrame, cells: pl.Series, settings: ReadSettings) -> tuple[Array, Json]:
    """Return the days since 1970. `parts` has `a` and `b`, and `c` unless the year is left out."""
    named = {
        name: parts[name].str.head(3).replace_strict(MONTHS, default=None, return_dtype=pl.Int64)
        for name in "ab"
    }
    first, second = (
        parts[name].cast(pl.Int64, strict=False).fill_null(named[name]) for name in "ab"
    )
    reject(first.is_null() | second.is_null(), cells, NO_TIME)
    a, b = first.to_numpy(), second.to_numpy()
    c = parts["c"].cast(pl.Int64).to_numpy() if "c" in parts else None
    notes: Json = {}
    year_first = a > 31
    if c is not None and max(a.max(), c.max()) <= 31 and not named["a"].is_not_null().any():
        notes["year_first"] = _year_first(a, b, c, settings)
        year_first = np.full(len(a), bool(notes["year_first"]))
    open_order = ~year_first & (named["a"].is_null() & named["b"].is_null()).to_numpy()
    day_first = settings.day_first
    if open_order.any():
        if day_first is None:
            day_first = _day_first(np.where(open_order, a, 0), np.where(open_order, b, 0), cells)
        notes["day_first"] = day_first
    month_first = named["a"].is_not_null().to_numpy() | (open_order & (day_first is False))
    month, day = np.where(month_first, a, b), np.where(month_first, b, a)
    if c is None:
        year = _years(month, day, settings.year)
        notes["year" if settings.year else "assumed_year"] = int(year.min())
    else:
        year, day = np.where(year_first, a, c), np.where(year_first, c, day)
        year = np.where(year < 100, year + np.where(year < 69, 2000, 1900), year)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1)
    wrong = (month < 1) | (month > 12) | (dates.astype("datetime64[M]") != months)
    reject(pl.Series(wrong), cells, "is not a date. Mend it, or check `read.day_first`.")
    return dates.astype(np.int64), notes


def _year_first(a: Array, b: Array, c: Array, settings: ReadSettings) -> bool | None:
    """Decide whether the year comes first.

    Of 24-03-01, 24-03-02, ... what changes most is not the year. One day alone does not show.
    """
    if settings.year_first is not None:
        return settings.year_first
    if settings.day_first is not None:
        return False
    first, last = len(np.unique(a)), len(np.unique(c))
    if first == last:
        return None
    return last > first and bool(np.count_nonzero(np.diff(c)) >= np.count_nonzero(np.diff(b)))


def _years(month: Array, day: Array, first_year: int | None) -> Array:
    """Give years to dates without one.

    The year turns where December meets January, in either direction.
    """
    steps = np.diff(month, prepend=month[0])
    turns = np.cumsum((steps < -6).astype(int) - (steps > 6))
    turns -= turns.min()
    leap_days = turns[(month == 2) & (day == 29)]
    return turns + (first_year or LEAP_YEAR - (leap_days[0] if len(leap_days) else 0))


def _day_first(a: Array, b: Array, cells: pl.Series) -> bool | None:
    if (a > 12).any() or (b > 12).any():
        return bool((a > 12).sum() >= (b > 12).sum())
    if (a == b).all():
        return None
    row = int(np.argmax(a != b))
    raise AmbiguousDate(
        row,
        f"column {cells.name!r}: {cells[row]!r} is ambiguous, and no row shows whether the day or "
        "the month comes first. Set `read.day_first` to true or false.",
    )
