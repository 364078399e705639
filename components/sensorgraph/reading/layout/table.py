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
from sensorgraph.reading.cells.column_types import as_text, numbers_in
from sensorgraph.reading.cells.labels import parse_labels
from sensorgraph.reading.cells.numbers import Numbers
from sensorgraph.reading.cells.quality import are_bad, good_codes
from sensorgraph.reading.cells.state_columns import settle_states
from sensorgraph.reading.cells.times import Times, parse_times
from sensorgraph.reading.layout.clocks import with_one_clock
from sensorgraph.reading.layout.columns import NOT_IN_LAYOUT, Columns, assign_columns
from sensorgraph.reading.layout.forward_fill import forward_fill, looks_compressed
from sensorgraph.reading.layout.pivot import REPEATED, pivot, sensor_names
from sensorgraph.reading.layout.rows import data_rows, placed, times_of
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.sheet import PLACE, Sheet, check_size


def interpret(sheet: Sheet, settings: ReadSettings) -> Readings:
    return settle_states(interpret_part(sheet, settings), settings)


def interpret_part(
    sheet: Sheet, settings: ReadSettings, columns: Columns | None = None
) -> Readings:
    """Interpret one of several files or pages.

    Its words stay codes until `settle_states` has seen them all.
    """
    if columns is None:
        sheet = with_one_clock(sheet, settings)
        columns = assign_columns(sheet, settings)
    numbers = Numbers(settings, sheet.sample.select(columns.values), sheet.notes.get("separator"))
    keys, values, recorded = _read_blocks(sheet, columns, numbers)
    with placed(sheet, keys):
        times = _times(keys, columns, settings)
        labels = parse_labels(keys[columns.label], settings) if columns.label else None
    _drop_bad_quality(values, keys, columns, numbers)
    readings = Readings(
        tuple(columns.values),
        values,
        times.values if times else None,
        labels,
        utc=bool(times and times.utc),
    )
    if columns.names:
        readings, recorded = pivot(readings, keys, recorded, columns, sheet.omissions)

    on_change = settings.on_change
    if on_change is None:
        on_change = not sheet.notes.get("sampled") and looks_compressed(
            readings, recorded, bool(columns.names)
        )
    if on_change:
        readings = forward_fill(readings, recorded)
    readings = _without_blank_columns(readings, recorded)
    # a long table may spell one tag in several ways
    spelling = {key(name): name for name in readings.sensors}
    statuses: dict[str, Counter[str]] = {}
    states: dict[str, dict[str, float]] = {}
    for name in filter(lambda name: key(name) in spelling, numbers.words | numbers.codes):
        statuses.setdefault(spelling[key(name)], Counter()).update(numbers.words[name])
        states.setdefault(spelling[key(name)], {}).update(numbers.codes[name])
    omitted, repeats = sheet.omissions.notes(), list(sheet.omissions.places[REPEATED])
    unused = [name for name, why in columns.left_out.items() if why == NOT_IN_LAYOUT]
    for name in [name for name in unused if (numbers_in(sheet.sample[name]) % 1 != 0).any()]:
        omitted["lost"].append(
            f"the column {name!r}: {NOT_IN_LAYOUT}. `read.value_column` can list it"
        )
    notes = sheet.notes | {
        **_layout(columns, sheet),
        "decimal": numbers.decimal or ".",
        "time": columns.time if times else [],
        **(times.notes if times else {}),
        "label": columns.label,
        "on_change": bool(on_change),
        "left_out": columns.left_out,
        "repeated_times": keys.filter(pl.col(PLACE).is_in(repeats)).select(columns.time).n_unique()
        if repeats
        else 0,
        **omitted,
        "other_columns": [
            name for name in sheet.written or sheet.names if name and name not in readings.sensors
        ],
        "units": numbers.units,
        "statuses": {name: dict(counts) for name, counts in statuses.items() if counts},
    }
    return replace(
        readings, notes=notes, states={name: codes for name, codes in states.items() if codes}
    )


def _layout(columns: Columns, sheet: Sheet) -> Json:
    """Note the layout, under the names of the settings that read another file in the same way."""
    found: Json = {"layout": "long" if columns.names else "wide"}
    if sheet.notes.get("made_long"):
        return found
    found |= (
        {"sensor_column": columns.names, "value_column": columns.values} if columns.names else {}
    )
    return found | ({"good_quality": columns.good_quality} if columns.quality else {})


def _drop_bad_quality(
    values: Array, keys: pl.DataFrame, columns: Columns, numbers: Numbers
) -> None:
    if columns.quality and columns.good_quality is None:
        columns.good_quality = good_codes(keys[columns.quality])
    for index, value in enumerate(columns.values):
        if name := columns.own_qualities.get(value, columns.quality):
            bad = are_bad(keys[name], columns.good_quality or ())
            values[bad.to_numpy(), index] = np.nan
            owners = sensor_names(keys, columns, value) if columns.names and bad.any() else value
            flagged = pl.DataFrame({"word": as_text(keys[name]), "name": owners}).filter(bad)
            for sensor, word, count in (
                flagged.group_by("name", "word", maintain_order=True).len().iter_rows()
            ):
                numbers.words[sensor][f"quality {word}"] += count


def _read_blocks(
    sheet: Sheet, columns: Columns, numbers: Numbers
) -> tuple[pl.DataFrame, Array, Array]:
    """Return the cells that are not values, the values, and whether each value's cell held
    anything.
    """
    keys = [
        PLACE,
        *columns.time,
        *columns.names,
        *filter(None, [columns.label, columns.quality]),
        *columns.own_qualities.values(),
    ]
    plain = {name for name in columns.values if numbers.plain(sheet.sample[name])}
    # float32 would lose a counter's steps, and small movements on a large offset.
    dtype = (
        np.float32
        if all(sheet.sample[name].dtype == pl.Float32 for name in columns.values)
        else np.float64
    )
    key_parts, value_parts, recorded_parts, rows = [], [], [], 0
    for block in sheet.blocks(plain):
        block = data_rows(block, columns.time, columns.names, sheet.omissions)
        check_size(len(columns.values), rows := rows + len(block))
        values = np.empty((len(columns.values), len(block)), dtype)
        recorded = np.ones(values.shape, bool)
        with placed(sheet, block):
            for index, name in enumerate(columns.values):
                parsed = numbers.parse(
                    block[name], sensor_names(block, columns, name) if columns.names else None
                )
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
    """Join [columns, rows] blocks into [rows, columns].

    Each is let go once copied, so that memory holds one table.
    """
    whole = np.empty((len(parts[0]), sum(part.shape[1] for part in parts)), parts[0].dtype)
    end = whole.shape[1]
    while parts:
        part = parts.pop()
        whole[:, end - part.shape[1] : end] = part
        end -= part.shape[1]
    return whole.T


def _times(keys: pl.DataFrame, columns: Columns, settings: ReadSettings) -> Times | None:
    if settings.start and settings.interval:
        first = parse_times(
            pl.Series("start", [settings.start]), ReadSettings(timezone=settings.timezone)
        )
        return replace(
            first, values=first.values[0] + np.arange(len(keys)) * microseconds(settings.interval)
        )
    return times_of(keys, columns.time, settings) if columns.time else None


def _without_blank_columns(readings: Readings, recorded: Array) -> Readings:
    blank = {readings.sensors[index] for index in np.flatnonzero(~recorded.any(0))}
    unnamed = {
        name
        for name in blank
        if re.fullmatch(r"column_\d+", name) or words.REMARK.fullmatch(key(name))
    }
    return readings.select([name for name in readings.sensors if name not in unnamed])
