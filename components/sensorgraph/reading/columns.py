"""Decide what each column of a sheet is: time, label, sensor, or part of a long layout."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import polars as pl

from sensorgraph.errors import SensorgraphError, listed
from sensorgraph.reading import words
from sensorgraph.reading.label_cells import look_like_labels
from sensorgraph.reading.readings import key
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.sheet import Sheet


@dataclass
class Columns:
    time: list[str] = field(default_factory=list)  # one column, or a date and a time of day
    label: str | None = None
    values: list[str] = field(default_factory=list)  # the sensors, or the one value column of a long table
    names: list[str] = field(default_factory=list)  # in a long table, what names the sensor
    quality: str | None = None
    left_out: dict[str, str] = field(default_factory=dict)  # column -> why
    # What all of a long table's records showed. Later pages of the same table keep to it.
    telling: list[str] | None = None  # the further `names` that tell series apart
    zero_is_good: bool | None = None


def assign_columns(sheet: Sheet, settings: ReadSettings) -> Columns:
    free = _Unassigned(sheet)
    columns = Columns()
    ignored = set(map(key, settings.ignore))
    for name in free.take_all(lambda name: key(name) in ignored):
        columns.left_out[name] = "ignored by `read.ignore`"
    columns.time = _time(free, settings)
    if settings.label is None:
        named = free.take_all(words.LABEL) + free.take_all(
            lambda name: bool(words.MAYBE_LABEL.fullmatch(key(name))) and look_like_labels(free.sample[name])
        )
    else:
        named = free.take_all(lambda name: key(name) == key(settings.label or ""))
        columns.left_out |= dict.fromkeys(free.take_all(words.LABEL), "a label, not a sensor")
    columns.label = named[0] if named else None
    columns.left_out |= dict.fromkeys(named[1:] + free.take_all(words.NOT_A_SENSOR), "a label, not a sensor")
    for name in free.take_all(lambda name: bool(words.COUNTER.fullmatch(key(name))) and _counts(free.sample[name])):
        columns.left_out[name] = "a row number"
    if settings.layout != "wide" and columns.time:
        _long(free, columns, settings)
    elif settings.layout == "long":
        raise SensorgraphError("a long table needs a time column. Set `read.time`.")
    if not columns.names:
        for name in free.take_all(lambda name: holds_times(free.sample[name]) or _surely_time(name)):
            columns.left_out[name] = "a time, not a sensor"
        columns.values = free.names
    return columns


class _Unassigned:
    def __init__(self, sheet: Sheet) -> None:
        self.names, self.sample = sheet.names, sheet.sample

    def take_all(self, test: re.Pattern[str] | Callable[[str], bool]) -> list[str]:
        found = [n for n in self.names if (test.fullmatch(key(n)) if isinstance(test, re.Pattern) else test(n))]
        self.names = [name for name in self.names if name not in found]
        return found

    def take(self, wanted: str, setting: str) -> str:
        found = self.take_all(lambda name: key(name) == key(wanted))
        if not found:
            raise SensorgraphError(
                f"there is no column {wanted!r}. Set `read.{setting}` to one of {listed(self.names)}."
            )
        return found[0]


def _surely_time(name: str) -> bool:
    """A column named T or Day is more often a temperature or a weekday than a clock."""
    return words.names_time(key(name)) and key(name) not in ("t", "ts", "day")


def _first(cells: pl.Series) -> str:
    return str(next((cell for cell in cells.head(20) if cell is not None), "")).strip()


def holds_times(cells: pl.Series) -> bool:
    return cells.dtype.is_temporal() or (cells.dtype == pl.String and words.is_time(_first(cells)))


def _numbers(cells: pl.Series) -> pl.Series:
    return cells.cast(pl.String).str.strip_chars().str.replace(",", ".").cast(pl.Float64, strict=False).drop_nulls()


def _counts(cells: pl.Series) -> bool:
    numbers = _numbers(cells)
    return len(numbers) > 0 and bool((numbers % 1 == 0).all()) and bool((numbers.diff().abs() >= 1).all())


def _time(free: _Unassigned, settings: ReadSettings) -> list[str]:
    if settings.time is not None:
        wanted = [settings.time] if isinstance(settings.time, str) else settings.time
        if wanted != ["none"]:
            return [free.take(name, "time") for name in wanted]
        return []
    sample = free.sample
    found = sorted((n for n in free.names if holds_times(sample[n])), key=lambda n: not words.names_time(key(n)))
    clocks = [name for name in found if words.CLOCK_LIKE.match(_first(sample[name]))]
    dates = [name for name in found if name not in clocks]
    if dates:
        # A spreadsheet gives a date the time 00:00, and a time of day the date 1899-12-31.
        clocks += [name for name in dates if _first(sample[name]).startswith("1899-12-3")]
        dates = [name for name in dates if name not in clocks] or dates
        timed = [n for n in dates if sample[n].cast(pl.String).str.contains(r"[T ][0:.]*[1-9]\d?(:|$)").any()]
        found = timed[:1] or dates[:1] + [name for name in clocks[:1] if name != dates[0]]
    elif not found:
        first = free.names[:1] if free.names[:1] == ["sensor_1"] and _is_epoch(sample["sensor_1"]) else []
        named = [n for n in free.names if _surely_time(n) or (words.names_time(key(n)) and _rises(sample[n]))]
        found = named or first
        if len(named) > 1 and not _is_epoch(sample[named[0]]) and words.DATE.fullmatch(key(named[0])):
            raise SensorgraphError(f"the time could be in any of {listed(named)}. Set `read.time`.")
    chosen = found if dates else found[:1]
    free.take_all(lambda name: name in chosen)
    return chosen


def _rises(cells: pl.Series) -> bool:
    numbers = _numbers(cells)
    return _is_epoch(cells) or (len(numbers) > 10 and bool((numbers.diff() > 0).all()))


def _is_epoch(cells: pl.Series) -> bool:
    numbers = _numbers(cells)
    dated = any(numbers.is_between(9e8 * scale, 2.2e9 * scale).all() for scale in (1, 1e3, 1e6, 1e9))
    return len(numbers) > 0 and dated and bool((numbers.diff() >= 0).all())


def _long(free: _Unassigned, columns: Columns, settings: ReadSettings) -> None:
    def named(pattern: re.Pattern[str]) -> str | None:
        return next((name for name in free.names if pattern.fullmatch(key(name))), None)

    quality = named(words.QUALITY)
    rest = [name for name in free.names if name != quality]
    texts = [name for name in rest if _is_text(free.sample[name])]
    sensor = settings.sensor_column or named(words.SENSOR)
    value = settings.value_column or named(words.VALUE)
    if len(rest) == 2 and len(texts) == 1 and free.sample[columns.time[0]].is_duplicated().mean() == 1:
        sensor, value = sensor or texts[0], value or next(name for name in rest if name not in texts)
    by_name_alone = not (settings.layout or settings.sensor_column)
    if by_name_alone and sensor and sensor not in texts and not free.sample[columns.time[0]].is_duplicated().any():
        return  # two sensors that happen to be called, say, signal and value
    if not (sensor and value):
        if settings.layout == "long":
            raise SensorgraphError("for a long table, set `read.sensor_column` and `read.value_column`.")
        return
    columns.names = [free.take(sensor, "sensor_column")]
    columns.values = [free.take(value, "value_column")]
    columns.quality = quality and free.take(quality, "layout")
    columns.names += free.take_all(lambda name: name in texts)  # such as a host, where it tells series apart
    columns.left_out |= dict.fromkeys(free.names, "not part of the long layout")


def _is_text(cells: pl.Series) -> bool:
    first = key(_first(cells))
    is_value = words.NUMBER.match(first) or first in words.STATES or words.STATUS.search(first)
    return bool(first) and not cells.dtype.is_numeric() and not is_value and not holds_times(cells)
