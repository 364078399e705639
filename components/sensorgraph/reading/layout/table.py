"""Interpret a `Sheet` as `Readings`, for wide and long tables."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np
import polars as pl

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.names import key
from sensorgraph.core.readings import Readings
from sensorgraph.core.time import microseconds
from sensorgraph.core.types import Array, Json
from sensorgraph.reading import words
from sensorgraph.reading.cells.column_types import as_text, holds_times
from sensorgraph.reading.cells.labels import parse_labels
from sensorgraph.reading.cells.numbers import Numbers
from sensorgraph.reading.cells.quality import are_bad, good_codes
from sensorgraph.reading.cells.state_columns import settle_states
from sensorgraph.reading.cells.times import Times, parse_times
from sensorgraph.reading.layout.columns import Columns, assign_columns
from sensorgraph.reading.layout.forward_fill import forward_fill, looks_compressed
from sensorgraph.reading.layout.pivot import pivot, sensor_names
from sensorgraph.reading.layout.rows import data_rows, placed, times_of
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.sheet import PLACE, Sheet, check_size


def interpret(sheet: Sheet, settings: ReadSettings) -> Readings:
    return settle_states(interpret_part(sheet, settings), settings)


def interpret_part(sheet: Sheet, settings: ReadSettings, columns: Columns | None = None) -> Readings:
    """Interpret one of several files or pages. Its words stay codes until `settle_states` has seen them all."""
    if columns is None:
        sheet = _stack_pairs(sheet)
        columns = assign_columns(sheet, settings)
    numbers = Numbers(settings, sheet.sample.select(columns.values), sheet.notes.get("separator"))
    keys, values, recorded = _read_blocks(sheet, columns, numbers)
    with placed(sheet, keys):
        times = _times(keys, columns, settings)
        labels = parse_labels(keys[columns.label], settings) if columns.label else None
    if columns.quality:
        _drop_bad_quality(values, keys, columns, numbers)
    readings = Readings(
        tuple(columns.values), values, times.values if times else None, labels, utc=bool(times and times.utc)
    )
    if columns.names:
        readings, recorded = pivot(readings, keys, recorded, columns)

    on_change = settings.on_change
    if on_change is None:
        on_change = not sheet.notes.get("sampled") and looks_compressed(readings, recorded, bool(columns.names))
    if on_change:
        readings = forward_fill(readings, recorded)
    readings = _without_blank_columns(readings, recorded)
    spelling = {key(name): name for name in readings.sensors}  # a long table may spell one tag in several ways
    statuses: dict[str, Counter[str]] = {}
    states: dict[str, dict[str, float]] = {}
    for name in filter(lambda name: key(name) in spelling, numbers.words | numbers.codes):
        statuses.setdefault(spelling[key(name)], Counter()).update(numbers.words[name])
        states.setdefault(spelling[key(name)], {}).update(numbers.codes[name])
    notes = sheet.notes | {
        **_layout(columns, sheet),
        "decimal": numbers.decimal or ".",
        "time": columns.time if times else [],
        **(times.notes if times else {}),
        "label": columns.label,
        "on_change": bool(on_change),
        "left_out": columns.left_out,
        "other_columns": [name for name in sheet.written or sheet.names if name and name not in readings.sensors],
        "units": numbers.units,
        "statuses": {name: dict(counts) for name, counts in statuses.items() if counts},
    }
    return replace(readings, notes=notes, states={name: codes for name, codes in states.items() if codes})


def _layout(columns: Columns, sheet: Sheet) -> Json:
    """Note the layout, under the names of the settings that read another file in the same way."""
    found: Json = {"layout": "long" if columns.names else "wide"}
    if columns.names and not sheet.notes.get("made_long"):
        found |= {"sensor_column": columns.names, "value_column": columns.values}
    return found | ({"good_quality": columns.good_quality} if columns.quality else {})


def _drop_bad_quality(values: Array, keys: pl.DataFrame, columns: Columns, numbers: Numbers) -> None:
    quality = keys[columns.quality or ""]
    if columns.good_quality is None:
        columns.good_quality = good_codes(quality)
    bad = are_bad(quality, columns.good_quality)
    values[bad.to_numpy()] = np.nan
    for value in columns.values if bad.any() else []:
        owners = sensor_names(keys, columns, value) if columns.names else value
        flagged = pl.DataFrame({"word": as_text(quality), "name": owners}).filter(bad)
        for name, word, count in flagged.group_by("name", "word", maintain_order=True).len().iter_rows():
            numbers.words[name][f"quality {word}"] += count


def _stack_pairs(sheet: Sheet) -> Sheet:
    """Make a long table of a compressed PI export, which has a time column for each tag."""
    names = sheet.names
    pairs = list(zip(names[::2], names[1::2]))
    # Time 1 and Time 2, or Flow time and Level time: not two times that mean different things.
    stems = {words.DIGITS.sub("", re.sub(rf"\b{re.escape(key(tag))}(\b|_)", "", key(time))) for time, tag in pairs}
    if len(pairs) < 2 or len(names) % 2 or len({stem.strip(" ._") for stem in stems}) > 1:
        return sheet
    if not all(holds_times(sheet.sample[time]) and not holds_times(sheet.sample[tag]) for time, tag in pairs):
        return sheet
    frame = pl.concat(sheet.blocks(()))
    stacked = pl.concat(
        pl.DataFrame({PLACE: frame[PLACE], "time": frame[time], "tag": tag, "value": frame[tag].cast(pl.String)})
        for time, tag in pairs
    )
    filled = stacked.filter(pl.any_horizontal(pl.col("time", "value").is_not_null()))
    return Sheet.of(filled, sheet.unit, **sheet.notes, made_long=True)


def _read_blocks(sheet: Sheet, columns: Columns, numbers: Numbers) -> tuple[pl.DataFrame, Array, Array]:
    """Return the cells that are not values, the values, and whether each value's cell held anything."""
    keys = [PLACE, *columns.time, *columns.names, *filter(None, [columns.label, columns.quality])]
    plain = {name for name in columns.values if numbers.plain(sheet.sample[name])}
    # float32 would lose a counter's steps, and small movements on a large offset.
    dtype = np.float32 if all(sheet.sample[name].dtype == pl.Float32 for name in columns.values) else np.float64
    key_parts, value_parts, recorded_parts, rows = [], [], [], 0
    for block in sheet.blocks(plain):
        block = _data_rows(block, columns)
        check_size(len(columns.values), rows := rows + len(block))
        values = np.empty((len(columns.values), len(block)), dtype)
        recorded = np.ones(values.shape, bool)
        with placed(sheet, block):
            for index, name in enumerate(columns.values):
                parsed = numbers.parse(block[name], sensor_names(block, columns, name) if columns.names else None)
                values[index] = parsed.to_numpy()
                if parsed.has_nulls():
                    recorded[index] = parsed.is_not_null().to_numpy()
        values[np.abs(values) > np.finfo(np.float32).max] = np.nan
        key_parts.append(pl.DataFrame([block[name] for name in keys]))
        value_parts.append(values)
        recorded_parts.append(recorded)
    if not rows:
        raise SensorgraphError("there are no rows of data. Export it again with data.")
    return pl.concat(key_parts), _joined(value_parts), _joined(recorded_parts)


def _joined(parts: list[Array]) -> Array:
    """Join [columns, rows] blocks into [rows, columns]. Each is let go once copied, so that memory holds one table."""
    whole = np.empty((len(parts[0]), sum(part.shape[1] for part in parts)), parts[0].dtype)
    end = whole.shape[1]
    while parts:
        part = parts.pop()
        whole[:, end - part.shape[1] : end] = part
        end -= part.shape[1]
    return whole.T


def without_junk(cells: pl.DataFrame, sheet: Sheet, settings: ReadSettings) -> pl.DataFrame:
    """Keep the rows that `interpret` reads."""
    return _data_rows(cells, assign_columns(sheet, settings.but(layout="wide")))


def _data_rows(block: pl.DataFrame, columns: Columns) -> pl.DataFrame:
    leading = (columns.time or columns.values or [columns.label or PLACE])[0]
    return data_rows(block, leading, bool(columns.time), columns.names)


def _times(keys: pl.DataFrame, columns: Columns, settings: ReadSettings) -> Times | None:
    if settings.start and settings.interval:
        first = parse_times(pl.Series("start", [settings.start]), ReadSettings(timezone=settings.timezone))
        return replace(first, values=first.values[0] + np.arange(len(keys)) * microseconds(settings.interval))
    if not columns.time:
        return None
    if (times := times_of(keys, columns.time, settings)) is None:
        columns.left_out[columns.time[-1]] = "a time without its hour; `read.start` and `read.interval` restore it"
    return times


def _without_blank_columns(readings: Readings, recorded: Array) -> Readings:
    blank = {readings.sensors[index] for index in np.flatnonzero(~recorded.any(0))}
    unnamed = {name for name in blank if re.fullmatch(r"column_\d+", name) or words.REMARK.fullmatch(key(name))}
    return readings.select([name for name in readings.sensors if name not in unnamed])
