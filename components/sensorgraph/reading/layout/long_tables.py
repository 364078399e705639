"""Find the columns of a long table: those that name a series, those with its values, and its
quality.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.names import key
from sensorgraph.reading import words
from sensorgraph.reading.cells.column_types import as_text, holds_text, holds_whole_numbers
from sensorgraph.reading.cells.quality import find_quality
from sensorgraph.reading.layout.rows import data_rows, placed, times_of
from sensorgraph.reading.layout.series_keys import Records
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.sheet import PLACE, Omissions, Sheet, column_named

# columns; in a wider table, a number that is not named like a key must show itself in the first
# rows
NARROW = 8
MOST_KEYS, MOST_VALUES = 8, 5  # that are examined


@dataclass(frozen=True)
class LongLayout:
    keys: list[str]
    values: list[str]
    quality: str | None


def find_long(
    sheet: Sheet, names: Sequence[str], time: Sequence[str], settings: ReadSettings
) -> LongLayout | None:
    """Find a long layout among the columns `names`. None for a wide table."""
    sample = sheet.sample
    quality = find_quality(sample, names)
    rest = [name for name in names if name != quality and not _is_padding(sample[name])]
    keys = _given(settings.sensor_column, names, "sensor_column")
    values = _given(settings.value_column, names, "value_column")
    if not keys:
        keys = _named_key(sample, rest, time, values, settings)
    if not time:
        if keys or settings.layout == "long":
            raise SensorgraphError(
                "a long table needs a time column. Set `read.time`, or `read.layout: "
                "wide` if each row is one moment."
            )
        return None
    if keys and not values:
        values = [name for name in _called(words.VALUE, rest) if name not in keys][:1]
    others = [name for name in rest if name not in keys + values]
    if not isinstance(settings.sensor_column, list):
        keys, others = _by_shape(sheet, time, keys, values, others, settings)
    if not keys and settings.layout == "long":
        raise SensorgraphError(
            "for a long table, set `read.sensor_column` and `read.value_column`."
        )
    # a tag has one value, but a machine may have several
    if keys and not words.MACHINE.fullmatch(key(keys[0])):
        values = values or _called(words.VALUE, others)[:1]
    values = values or [name for name in others if not _is_bookkeeping(name)]
    return (
        LongLayout(keys, values, None if quality in keys + values else quality)
        if keys and values
        else None
    )


def _given(wanted: str | list[str] | None, names: Sequence[str], setting: str) -> list[str]:
    return [
        column_named(name, names, setting)
        for name in ([wanted] if isinstance(wanted, str) else wanted or [])
    ]


def _called(pattern: re.Pattern[str], names: Sequence[str]) -> list[str]:
    return [name for name in names if pattern.fullmatch(key(name))]


def _is_padding(cells: pl.Series) -> bool:
    return (
        bool(re.fullmatch(r"column_\d+", cells.name) or words.REMARK.fullmatch(key(cells.name)))
        and not cells.count()
    )


def _is_bookkeeping(name: str) -> bool:
    return bool(words.ID.fullmatch(name) or words.LOGGING_STEP.fullmatch(key(name)))


def _named_key(
    sample: pl.DataFrame,
    names: list[str],
    time: Sequence[str],
    values: list[str],
    settings: ReadSettings,
) -> list[str]:
    """Find the key column by its name.

    Where the header leaves no doubt, a single record is enough.
    """
    texts = [name for name in names if holds_text(sample[name])]
    shared = sample.select(time).is_duplicated() if time else pl.Series([False])
    sensor = sorted(_called(words.SENSOR, names), key=lambda name: name not in texts)[:1]
    value = values or _called(words.VALUE, names)
    if len(names) == 2 and len(texts) == 1 and shared.all():
        return sensor or texts
    if not (sensor and value):
        return []
    # Two sensors may happen to be called, say, signal and value.
    return sensor if settings.layout or sensor[0] in texts or shared.any() else []


def _by_shape(
    sheet: Sheet,
    time: Sequence[str],
    keys: list[str],
    values: list[str],
    others: list[str],
    settings: ReadSettings,
) -> tuple[list[str], list[str]]:
    """Find the keys by the table's shape, and return them with the other columns that do not only
    describe a series.
    """
    kept = set() if keys else set(map(key, settings.keep))
    likely = [
        name
        for name in others
        if words.MAYBE_SENSOR.fullmatch(key(name)) or words.ID.fullmatch(name)
    ]
    free = [
        name
        for name in others
        if key(name) not in kept and not words.LOGGING_STEP.fullmatch(key(name))
    ]
    candidates = _candidates(sheet.sample, time, free, likely, len(others))
    if not candidates or len(others) + len(values) < 2 or len(sheet.sample) < 2:
        return keys, others
    texts = [name for name in candidates if holds_text(sheet.sample[name])]
    measured = values or [
        name for name in others if name not in candidates and not _is_bookkeeping(name)
    ]
    measured = (
        measured or [name for name in candidates if name not in texts][-1:] or candidates[-1:]
    )
    candidates = [name for name in candidates if name not in measured]
    records = (
        _records(sheet, time, keys + candidates, measured[:MOST_VALUES], texts, settings)
        if candidates
        else None
    )
    if records is None:
        return keys, others
    # `entity` beside `state` leaves no doubt, even if one series ends before the next begins.
    tags = [
        name
        for name in candidates
        if name in texts and words.MAYBE_SENSOR.fullmatch(key(name)) and records.count([name]) > 1
    ]
    is_bare = (
        len(measured) == 1
        and words.MAYBE_VALUE.fullmatch(key(measured[0]))
        and key(measured[0]) not in kept
    )
    keys = records.keys(keys, likely) or (tags[:1] if is_bare else [])
    # A tag's name beats its id.
    labels = [name for name in texts if words.NAME.search(key(name)) and name not in keys]
    for place, id_ in enumerate(keys):
        same = [
            name
            for name in labels
            if records.describes(name, [id_]) and records.describes(id_, [name])
        ]
        keys[place] = (
            same[0]
            if same and not words.NAME.search(key(id_)) and not settings.sensor_column
            else id_
        )
    describing = [
        name
        for name in candidates
        if records.describes(name, keys)
        and (name in texts or records.count([name]) == records.count(keys) > 2)
    ]
    return keys, [name for name in others if name not in keys + describing]


def _candidates(
    sample: pl.DataFrame, time: Sequence[str], names: list[str], likely: list[str], width: int
) -> list[str]:
    """List the columns that may be keys, the best first.

    The first rows cannot tell, as they may all be of one series.
    """
    names = [
        name
        for name in names
        if name in likely or not words.MAYBE_VALUE.fullmatch(key(name)) or width > 2
    ]
    texts = [name for name in names if holds_text(sample[name])]
    any_number = width <= NARROW or sample.select(time).is_duplicated().any()
    numbers = [
        name
        for name in names
        if (any_number or name in likely) and holds_whole_numbers(sample[name])
    ]
    return sorted(texts + numbers, key=lambda name: (name not in likely, name not in texts))[
        :MOST_KEYS
    ]


def _records(
    sheet: Sheet,
    time: Sequence[str],
    keys: list[str],
    values: list[str],
    texts: list[str],
    settings: ReadSettings,
) -> Records | None:
    wanted = [PLACE, *time, *keys, *values]
    rows = pl.concat(
        data_rows(block, time, keys, Omissions(sheet.unit))[wanted] for block in sheet.blocks(())
    )
    if len(rows) < 2 or settings.start:
        return None
    with placed(sheet, rows):
        times = times_of(rows, time, settings)
    numbers = [
        as_text(rows[name]).str.replace(",", ".").cast(pl.Float64, strict=False).to_numpy()
        for name in values
    ]
    return Records(times.values, rows[keys], np.column_stack(numbers), texts)
