"""`Sheet` -> `Readings`, for wide and long tables."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import polars as pl

from sensorgraph.errors import SensorgraphError
from sensorgraph.reading import words
from sensorgraph.reading.columns import Columns, assign_columns, holds_times
from sensorgraph.reading.label_cells import parse_labels
from sensorgraph.reading.labels import UNKNOWN
from sensorgraph.reading.numbers import Numbers
from sensorgraph.reading.readings import Readings, key
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.sheet import PLACE, CellError, Sheet, check_size, reject
from sensorgraph.reading.state_columns import settle_states
from sensorgraph.reading.stretches import last_true
from sensorgraph.reading.times import Times, parse_times
from sensorgraph.workspace.schema import microseconds
from sensorgraph.workspace.storage import Array


def interpret(sheet: Sheet, settings: ReadSettings) -> Readings:
    return settle_states(interpret_part(sheet, settings), settings)


def interpret_part(sheet: Sheet, settings: ReadSettings, columns: Columns | None = None) -> Readings:
    """One of several files or pages. Its words stay codes until `settle_states` has seen them all."""
    if columns is None:
        sheet = _stack_pairs(sheet)
        columns = assign_columns(sheet, settings)
    numbers = Numbers(settings, sheet.sample.select(columns.values), sheet.notes.get("separator"))
    keys, values, recorded = _read_blocks(sheet, columns, numbers)
    with placed(sheet, keys):
        times = _times(keys, columns, settings)
        labels = parse_labels(keys[columns.label], settings) if columns.label else None
    readings = Readings(
        tuple(columns.values), values, times.values if times else None, labels, utc=bool(times and times.utc)
    )
    if columns.names:
        readings, recorded = _pivot(readings, keys, columns, numbers)

    on_change = settings.on_change
    if on_change is None:
        on_change = not sheet.notes.get("sampled") and _looks_compressed(readings, recorded, bool(columns.names))
    if on_change:
        readings = _hold(readings, recorded)
    readings = _without_blank_columns(readings, recorded)
    notes = sheet.notes | {
        "layout": "long" if columns.names else "wide",
        "decimal": numbers.decimal or ".",
        "time": columns.time if times else [],
        **(times.notes if times else {}),
        "label": columns.label,
        "on_change": bool(on_change),
        "left_out": columns.left_out,
        "other_columns": [name for name in sheet.written or sheet.names if name and name not in readings.sensors],
        "units": numbers.units,
        "statuses": {name: dict(numbers.words[name]) for name in readings.sensors if name in numbers.words},
    }
    states: dict[str, dict[str, float]] = {}
    for name, codes in numbers.codes.items():  # a long table may spell one tag in several ways, and for several hosts
        for sensor in readings.sensors:
            if key(sensor) == key(name) or (columns.telling and key(sensor).startswith(key(name) + "{")):
                states.setdefault(sensor, {}).update(codes)
    return replace(readings, notes=notes, states=states)


@contextmanager
def placed(sheet: Sheet, rows: pl.DataFrame) -> Iterator[None]:
    """Put the line in front of a complaint about one of `rows`."""
    try:
        yield
    except CellError as error:
        raise type(error)(error.row, f"{sheet.unit} {rows[PLACE][error.row]}, {error}") from None


def _stack_pairs(sheet: Sheet) -> Sheet:
    """A compressed PI export has a time column for each tag. Make a long table of it."""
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
    return Sheet.of(stacked.filter(pl.any_horizontal(pl.col("time", "value").is_not_null())), sheet.unit, **sheet.notes)


def _read_blocks(sheet: Sheet, columns: Columns, numbers: Numbers) -> tuple[pl.DataFrame, Array, Array]:
    """The cells that are not values, the values, and whether each value's cell held anything."""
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
            owners = None
            if columns.names:
                owners = block[columns.names[0]].cast(pl.String).str.strip_chars()
                reject(owners.fill_null("") == "", owners, "names no sensor. Mend or delete the row.")
            for index, name in enumerate(columns.values):
                parsed = numbers.parse(block[name], owners)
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
    """[columns, rows] blocks -> [rows, columns]. Each block is let go once copied, so that memory holds one table."""
    whole = np.empty((len(parts[0]), sum(part.shape[1] for part in parts)), parts[0].dtype)
    end = whole.shape[1]
    while parts:
        part = parts.pop()
        whole[:, end - part.shape[1] : end] = part
        end -= part.shape[1]
    return whole.T


def without_junk(cells: pl.DataFrame, sheet: Sheet, settings: ReadSettings) -> pl.DataFrame:
    """The rows that `interpret` reads."""
    return _data_rows(cells, assign_columns(sheet, settings))


def _data_rows(block: pl.DataFrame, columns: Columns) -> pl.DataFrame:
    """Without empty rows, repeated headers and a spreadsheet's totals."""
    first = block[(columns.time or columns.values or [columns.label or PLACE])[0]]
    if first.dtype == pl.String:
        word = first.str.strip_chars().str.to_lowercase()
        junk = word == first.name.lower()
        if columns.time:
            heading = word.fill_null(block.drop(PLACE)[:, 0].cast(pl.String).str.to_lowercase())
            junk = junk.fill_null(False) | heading.str.contains(f"^(?:{words.SUMMARY.pattern})$")
        block = block.filter(~junk.fill_null(False)) if junk.any() else block
        blank = (word.fill_null("") == "").any()
    else:
        blank = first.has_nulls()
    if blank and columns.time:  # with no time, an empty row still takes its step
        cells = pl.exclude(PLACE).cast(pl.String).str.strip_chars().fill_null("")
        block = block.filter(pl.any_horizontal(cells != ""))
    return block


def _times(keys: pl.DataFrame, columns: Columns, settings: ReadSettings) -> Times | None:
    if settings.start and settings.interval:
        first = parse_times(pl.Series("start", [settings.start]), ReadSettings(timezone=settings.timezone))
        return replace(first, values=first.values[0] + np.arange(len(keys)) * microseconds(settings.interval))
    if not columns.time:
        return None
    cells = keys[columns.time[-1]]
    if cells.dtype == pl.String and re.fullmatch(r"\d\d:\d\d\.\d", (cells[0] or "").strip()):
        columns.left_out[cells.name] = "a time without its hour; `read.start` and `read.interval` restore it"
        return None
    if len(columns.time) > 1:
        date = keys[columns.time[0]].cast(pl.String).str.strip_chars().str.replace(r"[ T]00:00:00(\.0+)?$", "")
        clock = cells.cast(pl.String).str.strip_chars().str.replace(r"^1899-12-3[01] ", "")
        cells = (date + " " + clock).alias(" + ".join(columns.time))
    return parse_times(cells, settings)


def _pivot(long: Readings, keys: pl.DataFrame, columns: Columns, numbers: Numbers) -> tuple[Readings, Array]:
    names = keys[columns.names[0]].cast(pl.String).str.strip_chars()
    is_settled, columns.telling = columns.telling is not None, columns.telling or []
    for tag in columns.names[1:]:
        cells = keys[tag].cast(pl.String).str.strip_chars().fill_null("")
        slots = pl.DataFrame({"name": names, "time": long.clock})
        if not is_settled and slots.with_columns(tag=cells).n_unique() > slots.n_unique():
            columns.telling.append(tag)
        if tag in columns.telling:
            names = names + f"{{{tag}=" + cells + "}"
    spellings: dict[str, str] = {}
    canonical = {name: spellings.setdefault(key(name), name) for name in names.unique(maintain_order=True)}
    position = {name: index for index, name in enumerate(spellings.values())}
    column = names.replace_strict({name: position[first] for name, first in canonical.items()}).to_numpy()
    time, row = np.unique(long.clock, return_inverse=True)
    check_size(len(position), len(time))

    cells_read = long.values[:, 0].copy()
    if columns.quality:
        quality = keys[columns.quality].cast(pl.String).str.strip_chars().fill_null("")
        good = quality.str.to_lowercase().str.contains(words.GOOD)
        # 0 is bad in OPC DA, where 192 is good, but good in OPC UA.
        columns.zero_is_good = columns.zero_is_good if is_settled else not good.any()
        bad = ~good & (quality != "") & ((quality != "0") | (not columns.zero_is_good))
        if bad.all() and not is_settled:
            raise SensorgraphError(f"{quality.name!r} marks no row as good. If that is wrong, add it to `read.ignore`.")
        cells_read[bad.to_numpy()] = np.nan
        flagged = pl.DataFrame({"name": names, "word": quality}).filter(bad)
        for name, word, count in flagged.group_by("name", "word", maintain_order=True).len().iter_rows():
            numbers.words[canonical[name]][f"quality {word}"] += count
    values = np.full((len(time), len(position)), np.nan, cells_read.dtype)
    recorded = np.zeros(values.shape, bool)
    values[row, column], recorded[row, column] = cells_read, True  # of repeated records the last stands
    labels = None
    if long.labels is not None:
        labels = np.full(len(time), UNKNOWN, np.int8)
        np.maximum.at(labels, row, long.labels)
    return Readings(tuple(position), values, time, labels, utc=long.utc), recorded


def _looks_compressed(readings: Readings, recorded: Array, long: bool) -> bool:
    """Most tags are silent at most times, and not because a steady logger lost values."""
    if readings.time is None or len(readings) < 3 or np.median(recorded.mean(0)) > 0.7:
        return False
    return long or bool(np.mean(np.abs(np.diff(readings.time)) == readings.interval) < 0.9)


def _hold(readings: Readings, recorded: Array) -> Readings:
    """Each tag keeps its last record, be that a value or a status, until the next."""
    order = np.argsort(readings.clock, kind="stable")
    values = np.empty_like(readings.values)
    for index in range(values.shape[1]):
        latest = last_true(recorded[order, index])
        values[order, index] = np.where(latest >= 0, readings.values[order[latest], index], np.nan)
    return replace(readings, values=values)


def _without_blank_columns(readings: Readings, recorded: Array) -> Readings:
    blank = {readings.sensors[index] for index in np.flatnonzero(~recorded.any(0))}
    unnamed = {name for name in blank if re.fullmatch(r"column_\d+", name)}
    return readings.select([name for name in readings.sensors if name not in unnamed])
