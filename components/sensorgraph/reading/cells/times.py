"""Parse cells as microseconds since 1970."""

import re
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from sensorgraph.core.text.local_time import zone_with_offset
from sensorgraph.core.time import DAY, HOUR, SECOND, UNITS
from sensorgraph.core.types import Array, Json
from sensorgraph.reading import words
from sensorgraph.reading.cells.dates import LEAP_YEAR, NO_TIME, days_of
from sensorgraph.reading.cells.zones import offsets
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.sheet import CellError, reject

SCALES: dict[str, float] = {"ns": 1e-3, "us": 1, "excel": DAY, **UNITS}
EXCEL_1970 = 25_569
WEEKDAY = r"(?:[a-z]{3,9},? )??"
DAY_AND_MONTH = r"(?<a>\d{1,4}|[a-z]{3,9})\.?[-/. ]+(?<b>\d{1,2}|[a-z]{3,9})"
CLOCK = (
    r"(?<hour>\d{1,2})(?:[:.](?<minute>\d\d?)(?:[:.](?<second>\d\d?)(?:[.,](?<fraction>\d+))?)?)? "
    r"?(?<half>[ap]m)? ?(?<zone>[a-z]{1,4})? "
    r"?(?:(?<sign>[-+])(?<zone_hour>\d\d?):?(?<zone_minute>\d\d)?)?"
)
WITH_YEAR = rf"^{WEEKDAY}{DAY_AND_MONTH}[-/., ]+(?<c>\d{{1,4}})(?:[t ,_:]+{CLOCK})?$"
WITHOUT_YEAR = rf"^{WEEKDAY}{DAY_AND_MONTH}[.,]? {CLOCK}$"
A_PART = rf"(\d\d?|(?:{words.MONTH})[a-z]*)"
HAS_NO_YEAR = re.compile(
    rf"((mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?{A_PART}\.?[-/. ]+{A_PART}[.,]? \d\d?:\d"
)
# Other spellings, and how they are written for the patterns above.
RESPELLED = {
    r"([ap])\.m\.": "${1}m",
    r"( \d\d?:\d\d:\d\d):(\d{3})\b": "$1.$2",
    r"(\d) ?(\[[\w/+-]+\]|\([a-z ]+ time\))$": "$1",  # a zone's name after its offset
    r"^(\d{4})(\d\d)(\d\d)[t _-](\d\d):?(\d\d):?": "$1-$2-$3 $4:$5:",
    r"^(\d\d?)([a-z]{3})(\d)": "$1-$2-$3",
    # as `date` prints it
    r"^((?:[a-z]+ )?[a-z]+ \d\d?) (\d\d?:[\d:.]+(?: [ap]m)?(?: [a-z]+)?) (\d{4})$": "$1 $3 $2",
}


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
        text, pattern = cells.cast(pl.String), settings.time_format
        if "%d" in pattern and not re.search("%[YyG]", pattern):
            text, pattern = f"{settings.year or LEAP_YEAR} " + text, f"%Y {pattern}"
        try:
            parsed = text.str.to_datetime(pattern, time_unit="us", strict=False).alias(cells.name)
        except pl.exceptions.PolarsError as error:
            raise CellError(
                0, f"`read.time_format` cannot be used: {str(error).splitlines()[0]}"
            ) from None
        reject(
            parsed.is_null(), cells, f"does not match `read.time_format` {settings.time_format!r}."
        )
        cells = parsed
    if cells.dtype in (pl.Duration, pl.Time):
        return Times(
            cells.cast(pl.Duration("us")).cast(pl.Int64).to_numpy(), notes={"clock": "elapsed"}
        )
    if cells.dtype.is_temporal():
        values = cells.dt.epoch("us").to_numpy()
        if zone := getattr(cells.dtype, "time_zone", None):
            return Times(values, True, {} if zone == "UTC" else {"written_zone": zone})
        return _wall_clock(values, cells, settings, {})
    if cells.dtype.is_numeric() or re.fullmatch(r"-?\d+([.,]\d+)?([eE]\+?\d+)?", cells[0]):
        return _from_numbers(cells, settings)
    return _from_text(cells, settings)


def _from_numbers(cells: pl.Series, settings: ReadSettings) -> Times:
    text = cells.cast(pl.String).str.replace(",", ".")
    numbers = text.cast(pl.Float64, strict=False)
    reject(~numbers.is_finite().fill_null(False), cells, NO_TIME)
    if not settings.time_unit and text.str.contains(words.RUN_OF_DIGITS.pattern).all():
        return _from_text(
            text.str.pad_end(17, "0").str.replace(r"^(\d{8})(\d{6})\.?", "${1}T${2}."), settings
        )
    values = numbers.to_numpy()
    unit = settings.time_unit or _unit(cells.name, values)
    scaled = (values - (EXCEL_1970 if unit == "excel" else 0)) * SCALES[unit]
    reject(
        pl.Series((scaled < -6e16) | (scaled > 2.5e17)),
        cells,
        f"is no time in {unit}. Set `read.time_unit`.",
    )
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
        cause = (
            f"column {name!r} could hold Excel days or seconds. Set `read.time_unit` to excel or s."
        )
        raise CellError(0, cause)
    return "s"


def _from_text(cells: pl.Series, settings: ReadSettings) -> Times:
    if re.fullmatch(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?", cells[0]):
        quick = cells.str.to_datetime(
            f"%Y-%m-%d{cells[0][10]}%H:%M:%S%.f", time_unit="us", strict=False
        )
        if not quick.has_nulls():
            return _wall_clock(quick.cast(pl.Int64).to_numpy(), cells, settings, {})
    text = cells.str.to_lowercase().str.replace_all(r"\s+", " ")
    for spelling, plain in RESPELLED.items():
        text = text.str.replace(spelling, plain)
    dated = not words.CLOCK_LIKE.match(cells[0])
    pattern = f"^{CLOCK}$"
    if dated:
        pattern = WITHOUT_YEAR if HAS_NO_YEAR.match(text[0]) else WITH_YEAR
    parts = (
        text.str.strip_suffix(":")
        .str.extract_groups(pattern.replace(r"\d", "[0-9]"))
        .struct.unnest()
    )
    reject(parts[:, 0].is_null(), cells, NO_TIME)
    of_day = _time_of_day(parts, cells)
    if not dated:  # the day turns where the clock falls back
        days = np.cumsum(np.diff(of_day, prepend=0) < -DAY // 2)
        return Times(of_day + days * DAY, notes={"clock": "elapsed"})
    days, notes = days_of(parts, cells, settings)
    zoned = parts["zone"].is_not_null() | parts["sign"].is_not_null()
    if not zoned.any():
        return _wall_clock(days * DAY + of_day, cells, settings, notes)
    reject(~zoned, cells, "has no UTC offset, though other rows have one. Add it.")
    ahead = _offsets(parts, cells, settings, 1970 + int(days[0] / 365.25))
    values = days * DAY + of_day - ahead
    if 0 < abs(newest := int(ahead[values.argmax()])) < DAY:
        notes = notes | {"written_zone": zone_with_offset(newest)}
    return Times(values, True, notes)


def _offsets(parts: pl.DataFrame, cells: pl.Series, settings: ReadSettings, year: int) -> Array:
    written = (_integers(parts["zone_hour"]) * 60 + _integers(parts["zone_minute"])) * 60 * SECOND
    west = (parts["sign"] == "-").fill_null(False).to_numpy()
    zones = parts["zone"].set(parts["sign"].is_not_null(), None)
    return np.where(west, -written, written) + offsets(zones, cells, settings.timezone, year)


def _integers(digits: pl.Series) -> Array:
    return digits.cast(pl.Int64).fill_null(0).to_numpy()


def _time_of_day(parts: pl.DataFrame, cells: pl.Series) -> Array:
    hour, minute, second = (_integers(parts[name]) for name in ("hour", "minute", "second"))
    half = parts["half"].is_not_null().to_numpy()
    late = (hour * 60 + minute > 24 * 60) | (half & (hour > 12))
    reject(pl.Series(late | (minute > 59) | (second > 60)), cells, NO_TIME)
    hour = np.where(
        half, hour % 12 + 12 * (parts["half"] == "pm").fill_null(False).to_numpy(), hour
    )
    return (hour * 3600 + minute * 60 + second) * SECOND + _integers(
        parts["fraction"].str.head(6).str.pad_end(6, "0")
    )


def _wall_clock(values: Array, cells: pl.Series, settings: ReadSettings, notes: Json) -> Times:
    """Take times without an offset as written, or move them to UTC where the user names their
    zone.
    """
    steps = np.diff(values, prepend=values[0])
    if settings.timezone is None:
        _refuse_repeated_hour(values, steps, cells)
        return Times(values, False, notes)
    local = pl.Series(values).cast(pl.Datetime("us"))
    early, late = (
        local.dt.replace_time_zone(
            settings.timezone, ambiguous=choice, non_existent="null"
        ).dt.epoch("us")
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
        # the clock went back, or hourly rows repeat
        if (moves < 0).any() or (moves[1:] == 0).all():
            result[run] = np.where(np.cumsum(turns) > 0, second[run], first[run])
    return Times(result, True, notes | {"timezone": settings.timezone})


def _refuse_repeated_hour(values: Array, steps: Array, cells: pl.Series) -> None:
    back = np.flatnonzero((steps < -HOUR // 4) & (steps > -HOUR))
    if len(back) and (steps < 0).mean() < 0.1:
        when = pl.Series(values[back]).cast(pl.Datetime("us")).dt
        autumn_night = (
            (when.weekday() == 7) & (when.hour() <= 3) & when.month().is_in([3, 4, 10, 11])
        )
        repeated = np.zeros(len(values), bool)
        repeated[back] = autumn_night.to_numpy()
        cause = (
            "repeats an hour, as when daylight saving ends. "
            "Set `read.timezone`, such as Europe/Berlin."
        )
        reject(pl.Series(repeated), cells, cause)
