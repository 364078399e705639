"""Cells -> microseconds since 1970."""

import re
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from sensorgraph.reading import words
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.sheet import CellError, reject
from sensorgraph.workspace.schema import SECOND, UNITS
from sensorgraph.workspace.storage import Array, Json

HOUR, DAY = UNITS["h"], UNITS["d"]
SCALES: dict[str, float] = {"ns": 1e-3, "us": 1, "excel": DAY, **UNITS}
EXCEL_1970 = 25_569
MONTHS = {name: number for number, name in enumerate(words.MONTH.split("|"), 1)}
DATE = r"(?:[a-z]{3,9},? )??(?<a>\d{1,4}|[a-z]{3,9})\.?[-/. ]+(?<b>\d{1,2}|[a-z]{3,9})[-/., ]+(?<c>\d{1,4})"
CLOCK = (
    r"(?<hour>\d{1,2})(?:[:.](?<minute>\d\d?)(?:[:.](?<second>\d\d?)(?:[.,](?<fraction>\d+))?)?)?"
    r" ?(?<half>[ap]m)? ?(?<zone>z|utc|gmt)? ?(?:(?<sign>[-+])(?<zone_hour>\d\d):?(?<zone_minute>\d\d)?)?"
)
NO_TIME = "is not a time that I can read. Mend it, or set `read.time_format` or `read.time`."


class AmbiguousDate(CellError):
    pass


@dataclass(frozen=True)
class Times:
    values: Array
    utc: bool = False
    notes: Json = field(default_factory=dict)


def parse_times(cells: pl.Series, settings: ReadSettings) -> Times:
    if cells.dtype in (pl.String, pl.Categorical):
        cells = cells.cast(pl.String).str.strip_chars().replace("", None)
    reject(cells.is_null(), cells, "is empty, and every row needs a time. Mend or delete the row.")
    if settings.time_format and not cells.dtype.is_temporal():
        text = cells.cast(pl.String)
        try:
            parsed = text.str.to_datetime(settings.time_format, time_unit="us", strict=False)
        except pl.exceptions.PolarsError as error:
            raise CellError(0, f"`read.time_format` cannot be used: {str(error).splitlines()[0]}") from None
        reject(parsed.is_null(), cells, f"does not match `read.time_format` {settings.time_format!r}.")
        cells = parsed
    if cells.dtype in (pl.Duration, pl.Time):
        return Times(cells.cast(pl.Duration("us")).cast(pl.Int64).to_numpy(), notes={"clock": "elapsed"})
    if cells.dtype.is_temporal():
        zoned = getattr(cells.dtype, "time_zone", None) is not None
        values = cells.dt.epoch("us").to_numpy()
        return Times(values, True) if zoned else _wall_clock(values, cells, settings, {})
    if cells.dtype.is_numeric() or re.fullmatch(r"-?\d+([.,]\d+)?([eE]\+?\d+)?", cells[0]):
        return _from_numbers(cells, settings)
    return _from_text(cells, settings)


def _from_numbers(cells: pl.Series, settings: ReadSettings) -> Times:
    text = cells.cast(pl.String).str.replace(",", ".")
    numbers = text.cast(pl.Float64, strict=False)
    reject(~numbers.is_finite().fill_null(False), cells, NO_TIME)
    compact = r"^(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])([0-2]\d[0-5]\d([0-5]\d)?)?$"
    if not settings.time_unit and text.str.contains(compact).all():
        return _from_text(text.str.pad_end(14, "0").str.replace(r"^(\d{8})", "${1}T"), settings)
    values = numbers.to_numpy()
    unit = settings.time_unit or _unit(cells.name, values)
    scaled = (values - (EXCEL_1970 if unit == "excel" else 0)) * SCALES[unit]
    reject(pl.Series((scaled < -6e16) | (scaled > 2.5e17)), cells, f"is no time in {unit}. Set `read.time_unit`.")
    if unit == "excel":  # a serial's last digits are noise
        tick = SECOND if np.abs(scaled / SECOND - np.round(scaled / SECOND)).max() < 0.05 else 1000
        serials = np.round(scaled / tick).astype(np.int64) * tick
        return _wall_clock(serials, cells, settings, {"time_unit": unit})
    clock = "epoch" if np.median(scaled) > 1e8 * SECOND else "elapsed"
    zoned = clock == "epoch" and settings.timezone is not None
    return Times(np.round(scaled).astype(np.int64), zoned, {"time_unit": unit, "clock": clock})


def _unit(name: str, values: Array) -> str:
    typical = np.median(values)
    for unit, least in [("ns", 1e17), ("us", 1e14), ("ms", 1e11)]:
        if typical >= least:
            return unit
    if stated := re.search(r"[ _(\[](ms|us|ns|min|s|h|d)[a-z]*[)\]]?$", name.lower()):
        return stated[1]
    if values.min() > 25_000 and values.max() < 75_000:  # 1968 to 2105 as serials
        if (values % 1).any() or "dat" in name.lower():
            return "excel"
        cause = f"column {name!r} could hold Excel days or seconds. Set `read.time_unit` to excel or s."
        raise CellError(0, cause)
    return "s"


def _from_text(cells: pl.Series, settings: ReadSettings) -> Times:
    if re.fullmatch(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?", cells[0]):
        quick = cells.str.to_datetime(f"%Y-%m-%d{cells[0][10]}%H:%M:%S%.f", time_unit="us", strict=False)
        if not quick.has_nulls():
            return _wall_clock(quick.cast(pl.Int64).to_numpy(), cells, settings, {})
    text = cells.str.to_lowercase().str.replace_all(r"\s+", " ").str.replace(r"([ap])\.m\.", "${1}m")
    text = text.str.replace(r"^(\d{4})(\d\d)(\d\d)[t ](\d\d):?(\d\d):?", "$1-$2-$3 $4:$5:").str.strip_suffix(":")
    dated = not words.CLOCK_LIKE.match(cells[0])
    parts = text.str.extract_groups(f"^{DATE}(?:[t ,_]+{CLOCK})?$" if dated else f"^{CLOCK}$").struct.unnest()
    reject(parts[:, 0].is_null(), cells, NO_TIME)
    of_day = _time_of_day(parts, cells)
    if not dated:  # the day turns where the clock falls back
        days = np.cumsum(np.diff(of_day, prepend=0) < -DAY // 2)
        return Times(of_day + days * DAY, notes={"clock": "elapsed"})
    dates, notes = _dates(parts, cells, settings.day_first)
    zoned = parts["zone"].is_not_null() | parts["sign"].is_not_null()
    if not zoned.any():
        return _wall_clock(dates + of_day, cells, settings, notes)
    reject(~zoned, cells, "has no UTC offset, though other rows have one. Add it.")
    offset = (_integers(parts["zone_hour"]) * 60 + _integers(parts["zone_minute"])) * 60 * SECOND
    west = (parts["sign"] == "-").fill_null(False).to_numpy()
    return Times(dates + of_day + np.where(west, offset, -offset), True, notes)


def _integers(digits: pl.Series) -> Array:
    return digits.cast(pl.Int64).fill_null(0).to_numpy()


def _time_of_day(parts: pl.DataFrame, cells: pl.Series) -> Array:
    hour, minute, second = (_integers(parts[name]) for name in ("hour", "minute", "second"))
    half = parts["half"].is_not_null().to_numpy()
    late = (hour * 60 + minute > 24 * 60) | (half & (hour > 12))
    reject(pl.Series(late | (minute > 59) | (second > 60)), cells, NO_TIME)
    hour = np.where(half, hour % 12 + 12 * (parts["half"] == "pm").fill_null(False).to_numpy(), hour)
    return (hour * 3600 + minute * 60 + second) * SECOND + _integers(parts["fraction"].str.head(6).str.pad_end(6, "0"))


def _dates(parts: pl.DataFrame, cells: pl.Series, day_first: bool | None) -> tuple[Array, Json]:
    named = {name: parts[name].str.head(3).replace_strict(MONTHS, default=None, return_dtype=pl.Int64) for name in "ab"}
    numbers = [parts[name].cast(pl.Int64, strict=False) for name in "abc"]
    numbers[:2] = [number.fill_null(named[name]) for number, name in zip(numbers, "ab")]
    reject(numbers[0].is_null() | numbers[1].is_null(), cells, NO_TIME)
    a, b, c = (number.to_numpy() for number in numbers)
    year_first = a > 31
    if day_first is None and (c < 32).all() and len(np.unique(c)) > max(len(np.unique(a)), 2):
        year_first = np.ones(len(a), bool)  # 24-03-01, 24-03-02, ...: what changes most is not the year
    spelled = (named["a"].is_not_null() | named["b"].is_not_null()).to_numpy()
    open_order = ~year_first & ~spelled
    notes = {}
    if open_order.any():
        if day_first is None:
            day_first = _day_first(np.where(open_order, a, 0), np.where(open_order, b, 0), cells)
        notes["day_first"] = day_first
    month_first = named["a"].is_not_null().to_numpy() | (open_order & (day_first is False))
    year, month = np.where(year_first, a, c), np.where(month_first, a, b)
    day = np.where(year_first, c, np.where(month_first, b, a))
    year = np.where(year < 100, year + np.where(year < 69, 2000, 1900), year)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1)
    wrong = (month < 1) | (month > 12) | (dates.astype("datetime64[M]") != months)
    reject(pl.Series(wrong), cells, "is not a date. Mend it, or check `read.day_first`.")
    return dates.astype(np.int64) * DAY, notes


def _day_first(a: Array, b: Array, cells: pl.Series) -> bool | None:
    if (a > 12).any() or (b > 12).any():
        return bool((a > 12).sum() >= (b > 12).sum())
    if (a == b).all():
        return None
    row = int(np.argmax(a != b))
    raise AmbiguousDate(
        row,
        f"column {cells.name!r}: {cells[row]!r} is ambiguous, and no row shows whether the day or the month "
        "comes first. Set `read.day_first` to true or false.",
    )


def _wall_clock(values: Array, cells: pl.Series, settings: ReadSettings, notes: Json) -> Times:
    """Times without an offset: as written, or moved to UTC where the user names their zone."""
    steps = np.diff(values, prepend=values[0])
    if settings.timezone is None:
        _refuse_repeated_hour(values, steps, cells)
        return Times(values, False, notes)
    local = pl.Series(values).cast(pl.Datetime("us"))
    early, late = (
        local.dt.replace_time_zone(settings.timezone, ambiguous=choice, non_existent="null").dt.epoch("us")
        for choice in ("earliest", "latest")
    )
    reject(early.is_null(), cells, f"does not exist in {settings.timezone}. Check `read.timezone`.")
    first, second = early.to_numpy(), late.to_numpy()
    result, descending = first.copy(), values[0] > values[-1]
    twice = np.flatnonzero(first != second)
    for run in np.split(twice, np.flatnonzero(np.diff(twice) > 1) + 1) if len(twice) else []:
        run = run[::-1] if descending else run
        moves = np.diff(values[run], prepend=values[run[0]] - 1)
        turns = moves < 0 if (moves < 0).any() else np.arange(len(run)) >= max(len(run) // 2, 1)
        if (moves < 0).any() or (moves[1:] == 0).all():  # the clock went back, or hourly rows repeat
            result[run] = np.where(np.cumsum(turns) > 0, second[run], first[run])
    return Times(result, True, notes | {"timezone": settings.timezone})


def _refuse_repeated_hour(values: Array, steps: Array, cells: pl.Series) -> None:
    back = np.flatnonzero((steps < -HOUR // 4) & (steps > -HOUR))
    if len(back) and (steps < 0).mean() < 0.1:
        when = pl.Series(values[back]).cast(pl.Datetime("us")).dt
        autumn_night = (when.weekday() == 7) & (when.hour() <= 3) & when.month().is_in([3, 4, 10, 11])
        repeated = np.zeros(len(values), bool)
        repeated[back] = autumn_night.to_numpy()
        cause = "repeats an hour, as when daylight saving ends. Set `read.timezone`, such as Europe/Berlin."
        reject(pl.Series(repeated), cells, cause)
