"""Decide what each column of a sheet is: time, label, sensor, or part of a long layout."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import polars as pl

from sensorgraph.core.names import key
from sensorgraph.reading import words
from sensorgraph.reading.cells.column_types import holds_integers, holds_times, numbers_in
from sensorgraph.reading.cells.labels import look_like_labels
from sensorgraph.reading.cells.quality import find_quality, own_qualities
from sensorgraph.reading.layout.clocks import find_time
from sensorgraph.reading.layout.long_tables import find_long
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.sheet import Sheet, column_named

LEAST_COUNTED = 50  # rows, before a column with any other name is taken for their numbers
A_LABEL, A_ROW_NUMBER, AN_ID = "a label, not a sensor", "a row number", "an id, not a sensor"
A_STEP = "the logger's step, not a sensor"
A_QUALITY = "a quality, not a sensor"
A_PART = "part of the time, not a sensor"
NOT_IN_LAYOUT = "not part of the long layout"
NOT_SENSORS = {A_LABEL, A_ROW_NUMBER, AN_ID, A_STEP, A_QUALITY, A_PART}


@dataclass
class Columns:
    time: list[str] = field(default_factory=list)  # one column, or a date and a time of day
    label: str | None = None
    values: list[str] = field(default_factory=list)  # the sensors, or a long table's values
    names: list[str] = field(default_factory=list)  # in a long table, what names the series
    quality: str | None = None  # of every value in a row
    # in a wide table: sensor -> its column of quality
    own_qualities: dict[str, str] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)  # column -> why
    # as the first page of a table showed; later ones keep to it
    good_quality: list[str] | None = None


def assign_columns(sheet: Sheet, settings: ReadSettings) -> Columns:
    free, sample = _Unassigned(sheet, settings.keep), sheet.sample
    columns = Columns(good_quality=settings.good_quality)

    def leave_out(names: list[str], why: str) -> None:
        columns.left_out |= dict.fromkeys(names, why)

    ignored = set(map(key, settings.ignore))
    leave_out(free.take_all(lambda name: key(name) in ignored), "ignored by `read.ignore`")
    columns.time = _time(free, settings)
    columns.left_out |= {
        name: A_PART for name in columns.time if words.time_part(name) and columns.time[1:]
    }
    labels = _labels(free, settings)
    columns.label = next(
        (name for name in labels if settings.label is None or key(name) == key(settings.label)),
        None,
    )
    others = free.guess(lambda name: bool(words.NOT_A_SENSOR.fullmatch(key(name))))
    leave_out([name for name in labels if name != columns.label] + others, A_LABEL)
    leave_out(free.guess(lambda name: _numbers_rows(name, free)), A_ROW_NUMBER)
    leave_out(
        free.guess(lambda name: words.surely_time(name) or holds_times(sample[name])),
        "a time, not a sensor",
    )
    if settings.layout != "wide" and (long := find_long(sheet, free.names, columns.time, settings)):
        columns.names, columns.values, columns.quality = long.keys, long.values, long.quality
        used = [*long.keys, *long.values, long.quality]
        leave_out([name for name in free.names if name not in used], NOT_IN_LAYOUT)
        return columns
    leave_out(
        free.guess(lambda name: bool(words.ID.fullmatch(name)) and holds_integers(sample[name])),
        AN_ID,
    )
    leave_out(free.guess(lambda name: _is_logging_step(name, sample, columns.time)), A_STEP)
    is_one_tag = len(free.names) == 2 and any(
        words.MAYBE_VALUE.fullmatch(key(name)) for name in free.names
    )
    if is_one_tag and (quality := find_quality(sample, free.names)) and not free.is_kept(quality):
        columns.quality = free.take(quality, "ignore")
    columns.own_qualities = own_qualities(
        sample, [name for name in free.names if not free.is_kept(name)], free.names
    )
    leave_out(free.take_all(lambda name: name in columns.own_qualities.values()), A_QUALITY)
    columns.values = free.names
    return columns


class _Unassigned:
    def __init__(self, sheet: Sheet, keep: list[str]) -> None:
        self.names, self.sample, self.keep = sheet.names, sheet.sample, set(map(key, keep))

    def is_kept(self, name: str) -> bool:
        return key(name) in self.keep

    def take_all(self, test: re.Pattern[str] | Callable[[str], bool]) -> list[str]:
        found = [
            n
            for n in self.names
            if (test.fullmatch(key(n)) if isinstance(test, re.Pattern) else test(n))
        ]
        self.names = [name for name in self.names if name not in found]
        return found

    def guess(self, test: Callable[[str], bool]) -> list[str]:
        """Take the matching columns, except those of `read.keep`."""
        return self.take_all(lambda name: not self.is_kept(name) and test(name))

    def take(self, wanted: str, setting: str) -> str:
        self.names.remove(found := column_named(wanted, self.names, setting))
        return found


def _labels(free: _Unassigned, settings: ReadSettings) -> list[str]:
    """Take the label columns, the surest first.

    None of them may become a sensor, whichever is used.
    """

    def called(matches: Callable[[str], object]) -> list[str]:
        return free.guess(
            lambda name: bool(matches(key(name))) and look_like_labels(free.sample[name])
        )

    if settings.label is not None:
        given = free.take_all(lambda name: key(name) == key(settings.label or ""))
        return given + free.take_all(words.LABEL) + called(words.LABEL_WITHIN.search)
    return (
        free.take_all(words.LABEL)
        + called(words.MAYBE_LABEL.fullmatch)
        + called(words.LABEL_WITHIN.search)
    )


def _numbers_rows(name: str, free: _Unassigned) -> bool:
    cells = free.sample[name]
    if words.COUNTER.fullmatch(key(name)):
        numbers = numbers_in(cells)
        is_unique = numbers.n_unique() > 0.9 * len(numbers)  # an id that comes back names a series
        return (
            is_unique and bool((numbers % 1 == 0).all()) and bool((numbers.diff().abs() >= 1).all())
        )
    is_named = words.MAYBE_COUNTER.fullmatch(key(name))
    is_placed = name == free.names[0] and len(free.names) > 2 and len(cells) >= LEAST_COUNTED
    if not (is_named or is_placed) or not holds_integers(cells):
        return False
    steps = numbers_in(cells).diff().drop_nulls()
    return max((steps == 1).sum(), (steps == -1).sum()) >= 0.95 * len(steps) > 0


def _is_logging_step(name: str, sample: pl.DataFrame, time: list[str]) -> bool:
    return bool(time and words.LOGGING_STEP.fullmatch(key(name))) and holds_integers(sample[name])


def _time(free: _Unassigned, settings: ReadSettings) -> list[str]:
    wanted = [settings.time] if isinstance(settings.time, str) else settings.time
    if wanted is None:
        wanted = find_time(free.sample, free.names, free.keep)
    return [] if wanted == ["none"] else [free.take(name, "time") for name in wanted]
