"""Read a file, a folder, a glob or a frame, and attach labels that come apart from it."""

import glob
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from sensorgraph.errors import SensorgraphError, listed
from sensorgraph.reading import words
from sensorgraph.reading.collected import is_collected, read_collected
from sensorgraph.reading.formats import open_file, open_frame
from sensorgraph.reading.labels import UNKNOWN
from sensorgraph.reading.readings import Readings, concatenate, key
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.sheet import Sheet, check_size, reject
from sensorgraph.reading.state_columns import settle_states
from sensorgraph.reading.stretches import within
from sensorgraph.reading.table import interpret, interpret_part, placed
from sensorgraph.reading.times import DAY, AmbiguousDate, parse_times
from sensorgraph.workspace.storage import Array

Source = Any  # a path, a list of paths, or a frame
AUTOMATIC = ReadSettings()
NOT_DATA = {".md", ".dvc", ".yaml", ".yml", ".pdf", ".partial", ".tmp"}


def read(source: Source, settings: ReadSettings = AUTOMATIC) -> Readings:
    if not isinstance(source, str | os.PathLike | list | tuple):
        with naming("the frame"):
            return _with_sensors(replace(interpret(open_frame(source), settings), source="the frame"))
    paths = find_files(source)
    parts: dict[Path, Readings] = {}
    for path in paths:
        try:
            parts[path] = _read_file(path, settings)
        except AmbiguousDate:
            if len(paths) == 1:
                raise
    # One day's file rarely shows whether the day comes first, but its neighbours may.
    orders = {part.notes.get("day_first") for part in parts.values()} - {None}
    settled = settings.model_copy(update={"day_first": orders.pop()}) if len(orders) == 1 else settings
    joined = _join([parts[path] if path in parts else _read_file(path, settled) for path in paths])
    with naming(joined.source):
        return _with_sensors(settle_states(joined, settings))


def read_beside(history: Readings, source: Source, settings: ReadSettings) -> Readings:
    """More data of the same plant, whose history has shown which columns are states, and maybe if the day is first."""
    settings = settings.model_copy(update={"state_columns": list(history.states)})
    try:
        return read(source, settings)
    except AmbiguousDate:
        return read(source, settings.model_copy(update={"day_first": history.notes.get("day_first")}))


def find_files(source: Source) -> list[Path]:
    if isinstance(source, list | tuple):
        if not source or not all(isinstance(item, str | os.PathLike) for item in source):
            raise SensorgraphError("expected a list of paths. For values, pass a pandas or Polars frame.")
        return [path for item in source for path in find_files(item)]
    path = Path(source)
    if path.is_file():
        return [path]
    found = path.rglob("*") if path.is_dir() else map(Path, glob.glob(str(source), recursive=True))  # noqa: PTH207
    files = [f for f in found if f.is_file() and not f.name.startswith((".", "~$")) and f.suffix not in NOT_DATA]
    if not files:
        cause = "the folder holds no data files" if path.is_dir() else "no such file"
        raise SensorgraphError(f"{source}: {cause}. Check the path.")
    return sorted(files, key=lambda file: words.DIGITS.sub(lambda digits: digits[0].zfill(20), str(file)))


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the file in front of any complaint."""
    try:
        yield
    except SensorgraphError as error:
        error.args = (f"{source}: {error}",)
        raise
    except OSError as error:
        raise SensorgraphError(f"{source}: {error.strerror or error}. Check the path and its permissions.") from None


def _read_file(path: Path, settings: ReadSettings) -> Readings:
    with naming(path):
        if is_collected(path):
            readings = read_collected(pl.read_parquet(path, glob=False), settings)
        else:
            readings = interpret_part(open_file(path, settings), settings)
        return _with_sensors(replace(readings, source=str(path)))


def _with_sensors(readings: Readings) -> Readings:
    if not readings.sensors:
        raise SensorgraphError("no column holds sensor values. Check `read.separator` and `read.header`.")
    return readings


def _join(parts: list[Readings]) -> Readings:
    if len(parts) == 1:
        return parts[0]
    first = parts[0]
    for part in parts[1:]:
        if (part.time is None, part.utc) != (first.time is None, first.utc):
            raise SensorgraphError(
                f"{part.source}: its clock is not like that of {first.source}: only one has times, or a time "
                "zone. Export them alike, or set `read.timezone` or `read.time: none`."
            )
        if first.notes.get("header") == 0 and len(part.sensors) != len(first.sensors):
            raise SensorgraphError(
                f"{part.source}: it has {len(part.sensors)} columns, {first.source} has {len(first.sensors)}, "
                "and no header says which is which. Add headers."
            )
    if first.time is None or first.notes.get("clock") == "elapsed":
        parts = [replace(part, time=None, starts=np.arange(len(part)) == 0) for part in parts]
    else:
        _refuse_conflicts(parts)
    check_size(len({key(name) for part in parts for name in part.sensors}), sum(map(len, parts)))
    notes = first.notes | {"files": {part.source: part.notes for part in parts}, "statuses": {}}
    notes["on_change"] = any(part.notes["on_change"] for part in parts)
    for part in parts:
        for sensor, counts in part.notes["statuses"].items():
            total = notes["statuses"].setdefault(sensor, {})
            total |= {word: total.get(word, 0) + count for word, count in counts.items()}
    source = os.path.commonpath([os.path.normpath(part.source).lstrip(os.sep) for part in parts]) or "the files"
    return replace(concatenate(parts), source=source, notes=notes)


def _refuse_conflicts(parts: Sequence[Readings]) -> None:
    """Overlapping exports agree. Files that do not are different assets, and merging would lose one."""
    spans = [(part.clock.min(), part.clock.max(), part) for part in parts]
    for (start, end, one), (other_start, other_end, other) in combinations(spans, 2):
        if start < other_end and other_start < end:
            _, rows, other_rows = np.intersect1d(one.clock, other.clock, return_indices=True)
            ours, theirs = one.values[rows], other.take(other_rows).select(one.sensors).values
            differs = (np.abs(ours - theirs) > 1e-3 * np.abs(ours)).any(1)
            if differs.sum() > max(10, len(rows) / 2):
                raise SensorgraphError(
                    f"{other.source}: it has other values than {one.source} for the same times. "
                    "Make them separate assets, or set `read.time: none` if they are separate recordings."
                )


def attach_labels(readings: Readings, source: Source, settings: ReadSettings = AUTOMATIC) -> Readings:
    """Labels from their own files: one for each row, or a list of anomalous intervals."""
    own = ReadSettings(
        timezone=settings.timezone,
        label=settings.label,
        label_values=settings.label_values,
        day_first=readings.notes.get("day_first"),
    )
    marked, by_row = [], []
    paths = find_files(source)
    for path in paths:
        with naming(path):
            sheet = open_file(path, own)
            starts, ends = ([n for n in sheet.names if p.fullmatch(key(n))] for p in (words.START, words.END))
            if starts and ends:
                marked.append(_from_intervals(readings, sheet, starts[0], ends[0], own))
            else:
                by_row.append(_from_rows(sheet, own))
    if by_row:
        with naming(", ".join(map(str, paths))):
            marked.append(_aligned(readings, concatenate(by_row)))
    notes = readings.notes | {"label": [str(path) for path in paths]}
    return replace(readings, labels=np.max(marked, axis=0).astype(np.int8), notes=notes)


def _from_intervals(readings: Readings, sheet: Sheet, start: str, end: str, settings: ReadSettings) -> Array:
    frame = pl.concat(sheet.blocks(()))
    frame = frame.filter(frame[start].is_not_null() | frame[end].is_not_null())
    both = pl.concat([frame[start].cast(pl.String), frame[end].cast(pl.String)]).str.strip_chars()
    rows = both.cast(pl.Int64, strict=False)
    with placed(sheet, pl.concat([frame, frame])):
        if not rows.has_nulls() and (rows < 1e8).all():
            clock, ticks = np.arange(len(readings)), rows.to_numpy()
        else:
            times = parse_times(both, settings)
            if readings.time is None or times.utc != readings.utc:
                raise SensorgraphError(
                    "only one of the labels and the data has times, or a time zone. "
                    "Give row numbers, or set `read.timezone`."
                )
            whole_day = ~both.str.contains(r"[:T]|\d \d\d?$|^[\d.]{9,}$").to_numpy()
            is_end = np.arange(len(both)) >= len(frame)
            clock, ticks = readings.time, times.values + (whole_day & is_end) * (DAY - 1)
        starts, ends = ticks.reshape(2, -1)
        reject(pl.Series(ends < starts), frame[end], "lies before its start. Swap them.")
    inside = within(clock, zip(starts, ends))
    if not inside.any():
        raise SensorgraphError(f"no interval touches a row of {readings.source}. Check that they belong together.")
    return inside


def _from_rows(sheet: Sheet, settings: ReadSettings) -> Readings:
    table = interpret(sheet, settings)
    labels = table.labels
    if labels is None:
        columns = [*table.sensors, *(name for name, why in table.notes["left_out"].items() if why.startswith("text"))]
        if len(columns) != 1:
            raise SensorgraphError(f"the labels could be any of {listed(sheet.names)}. Set `read.label`.")
        return _from_rows(sheet, settings.model_copy(update={"label": columns[0]}))
    return Readings((), np.empty((len(labels), 0), np.float32), table.time, labels)


def _aligned(readings: Readings, given: Readings) -> Array:
    assert given.labels is not None
    if readings.time is not None and given.time is not None and len(np.unique(given.time)) == len(given):
        order = np.argsort(given.time)
        nearest = order[np.searchsorted(given.time[order], readings.time).clip(max=len(given) - 1)]
        matched = given.time[nearest] == readings.time
        if not matched.any():
            raise SensorgraphError(f"no label has the time of a row of {readings.source}. Check `read.timezone`.")
        return np.where(matched, given.labels[nearest], UNKNOWN)
    if len(given) != len(readings):
        raise SensorgraphError(
            f"there are {len(given):,} labels for the {len(readings):,} rows of {readings.source}. "
            "Give one label for each row, or a table of `start,end` intervals."
        )
    return given.labels
