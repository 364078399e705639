"""Find the columns that hold a table's time, and refuse to go on without one that looks like it."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import groupby

import numpy as np
import polars as pl

from sensorgraph.core.errors import SensorgraphError, listed
from sensorgraph.core.names import key
from sensorgraph.reading import words
from sensorgraph.reading.cells.column_types import (
    as_text,
    first_cell,
    holds_epochs,
    holds_times,
    holds_whole_numbers,
    rises,
)
from sensorgraph.reading.cells.quality import find_quality
from sensorgraph.reading.cells.times import parse_times
from sensorgraph.reading.layout.rows import time_cells
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.sheet import PLACE, Sheet

HAS_TIME_OF_DAY = r"[T ][0:.]*[1-9]\d?(:|$)|^\d{10}"
DATES_IN_PARTS = [("year", "month", "day"), ("year", "day of year")]
CLOCKS_IN_PARTS = [("hour", "minute", "second"), ("hour", "minute"), ("hour",)]


def find_time(sample: pl.DataFrame, names: Sequence[str], kept: set[str]) -> list[str]:
    """Find the time: one column, a date with a time of day, or parts.

    None of the sensors that are `kept` is a part.
    """
    dates, clocks = _dates_and_clocks(sample, names)
    if timed := [
        name for name in dates if as_text(sample[name]).str.contains(HAS_TIME_OF_DAY).any()
    ]:
        return timed[:1]
    if dates and (clocks or not sample[dates[0]].is_duplicated().any()):
        return dates[:1] + [name for name in clocks[:1] if name != dates[0]]

    free = [name for name in names if key(name) not in kept]
    parts = {
        part: name
        for name in free[::-1]
        if (part := words.time_part(name)) and holds_whole_numbers(sample[name])
    }
    named = [name for name in names if name not in dates + clocks and _is_named_time(sample[name])]
    if date := dates[:1] or _first_whole(parts, DATES_IN_PARTS):
        of_day = (
            clocks[:1]
            or _first_whole(parts, CLOCKS_IN_PARTS)
            or [name for name in named if name not in date][:1]
        )
        return [name for name in named if holds_epochs(sample[name])][:1] or date + of_day

    if (
        not clocks
        and named[1:]
        and not _is_epoch_clock(sample[named[0]])
        and words.DATE.fullmatch(key(named[0]))
    ):
        raise SensorgraphError(f"the time could be in any of {listed(named)}. Set `read.time`.")
    found = (
        clocks
        or named
        or [name for name in names[:1] if name == "sensor_1" and _is_epoch_clock(sample[name])]
    )
    if found := found or [
        name for name in names if words.TIME_WITHIN.search(key(name)) and holds_epochs(sample[name])
    ]:
        return found[:1]
    unused = [name for name in free if _is_epoch_clock(sample[name]) and _is_even(sample[name])]
    if unused := unused + list(parts.values())[::-1] * (
        len(parts) > 1 and bool({"year", "month"} & parts.keys())
    ):
        raise SensorgraphError(
            f"{listed(unused)} may be the time. Set `read.time` to its columns, or to none."
        )
    return []


def _dates_and_clocks(sample: pl.DataFrame, names: Sequence[str]) -> tuple[list[str], list[str]]:
    found = sorted(
        (name for name in names if holds_times(sample[name])),
        key=lambda n: not words.names_time(key(n)),
    )
    clocks = [name for name in found if words.CLOCK_LIKE.match(first_cell(sample[name]))]
    dates = [name for name in found if name not in clocks]
    # A spreadsheet gives a date the time 00:00, and a time of day the date 1899-12-31.
    clocks += [name for name in dates if first_cell(sample[name]).startswith("1899-12-3")]
    return [name for name in dates if name not in clocks] or dates, clocks


def _is_named_time(cells: pl.Series) -> bool:
    is_named = words.surely_time(cells.name) or (words.names_time(key(cells.name)) and rises(cells))
    return is_named and (cells.count() > 0 or len(cells) == 1)


def _first_whole(parts: Mapping[str, str], ways: Sequence[Sequence[str]]) -> list[str]:
    """Return the columns of the first way whose parts are all there."""
    return next(([parts[part] for part in way] for way in ways if parts.keys() >= set(way)), [])


def _is_epoch_clock(cells: pl.Series) -> bool:
    return holds_epochs(cells) and rises(cells)


def _is_even(cells: pl.Series) -> bool:
    steps = cells.cast(pl.Float64, strict=False).diff().drop_nulls()
    return (
        len(steps) > 10
        and bool(steps.median())
        and 2 * (steps == steps.median()).sum() > len(steps)
    )


def with_one_clock(sheet: Sheet, settings: ReadSettings) -> Sheet:
    """Make a long table of one in which each tag has its own time before it."""
    sample, ignored = sheet.sample, set(map(key, settings.ignore))
    names = [
        name
        for name in sheet.names
        if key(name) not in ignored and (sample[name].count() or "column_" not in name)
    ]
    runs = [list(run) for _, run in groupby(names, lambda name: holds_times(sample[name]))]
    groups = list(zip(runs[::2], runs[1::2]))
    if len(groups) < 2 or len(runs) % 2 or not holds_times(sample[names[0]]):
        return sheet
    clocks = [time_cells(sample, time) for time, _ in groups]
    # Time 1 and Time 2, or Flow time and Level time: not two times that mean different things.
    is_named_so = (
        len({frozenset(_words(" ".join(time)) - _words(tags[0])) for time, tags in groups}) == 1
    )
    are_the_same = all(clock.equals(clocks[0]) for clock in clocks) and len(names) > 2 * len(groups)
    if are_the_same or not (
        is_named_so or any(_has_own_pace(clock, clocks[0], settings) for clock in clocks[1:])
    ):
        return sheet
    frame, records = pl.concat(sheet.blocks(())), []
    for time, tags in groups:
        quality = find_quality(sample, tags) if tags[1:] else None
        own = frame.select(
            PLACE,
            time=time_cells(frame, time),
            quality=as_text(frame[quality]) if quality else pl.lit("good"),
        )
        records += [
            own.with_columns(tag=pl.lit(tag), value=frame[tag].cast(pl.String))
            for tag in tags
            if tag != quality
        ]
    filled = pl.concat(records, how="vertical_relaxed").filter(
        pl.any_horizontal(pl.col("time", "value").is_not_null())
    )
    return Sheet.of(filled, sheet.unit, sheet.omissions, **sheet.notes, made_long=True)


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", key(name)))


def _has_own_pace(times: pl.Series, first: pl.Series, settings: ReadSettings) -> bool:
    """Return whether some times run on at another pace than the `first`.

    When a row was stored does not.
    """
    both = times.is_not_null() & first.is_not_null()
    guessing = settings.or_else({"day_first": True})
    with suppress(SensorgraphError):
        if (
            both.sum() > 2
            and len({bool(words.CLOCK_LIKE.match(first_cell(cells))) for cells in (times, first)})
            == 1
        ):
            own, other = (
                np.diff(parse_times(cells.filter(both), guessing).values)
                for cells in (times, first)
            )
            return bool(
                (own > 0).mean() > 0.9
                and abs(np.median(own) - np.median(other)) > abs(np.median(other)) / 4
            )
    return False
