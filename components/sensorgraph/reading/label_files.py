"""Attach labels that come apart from the data: one for each row or time, or a list of anomalous
intervals.
"""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from sensorgraph.core.errors import SensorgraphError, listed
from sensorgraph.core.labels import UNKNOWN
from sensorgraph.core.names import key
from sensorgraph.core.readings import Readings, concatenate
from sensorgraph.core.stretches import within
from sensorgraph.core.time import DAY
from sensorgraph.core.types import Array
from sensorgraph.reading import words
from sensorgraph.reading.cells.column_types import first_cell, holds_epochs, holds_times
from sensorgraph.reading.cells.times import parse_times
from sensorgraph.reading.formats.files import DataInput, naming, opened
from sensorgraph.reading.formats.opening import open_file
from sensorgraph.reading.layout.rows import placed
from sensorgraph.reading.layout.table import interpret
from sensorgraph.reading.read import AUTOMATIC
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.sheet import Sheet, reject


@dataclass(frozen=True)
class LoggedFault:
    start: int  # ticks, both included
    end: int
    what: str  # the text in its other columns


def read_fault_log(
    readings: Readings, source: DataInput, settings: ReadSettings = AUTOMATIC
) -> list[LoggedFault]:
    """Read a list of intervals, each of which is one failure of the machine that gave the
    `readings`.
    """
    own, faults = _for_labels(readings, settings), []
    with opened(source) as files:
        for file in files:
            with naming(file.name):
                sheet = open_file(file.path, own)
                if not (ends := _ends_of_intervals(sheet)):
                    raise SensorgraphError(
                        f"it has {listed(sheet.names)}. A log needs the columns `start` and `end`."
                    )
                frame, ticks, by_row = _intervals(readings, sheet, ends[0], ends[1], own)
                ticks = readings.clock[ticks.clip(0, len(readings) - 1)] if by_row else ticks
                for (start, end), cells in zip(ticks.T.tolist(), frame.rows(named=True)):
                    texts = [
                        str(cell)
                        for name, cell in cells.items()
                        if cell is not None and name in sheet.names and name not in ends
                    ]
                    faults.append(LoggedFault(start, end, ", ".join(texts)))
    return sorted(faults, key=lambda fault: fault.start)


def _for_labels(readings: Readings, settings: ReadSettings) -> ReadSettings:
    return ReadSettings(
        timezone=settings.timezone,
        label=settings.label,
        label_values=settings.label_values,
        day_first=readings.notes.get("day_first"),
        year_first=readings.notes.get("year_first"),
        year=settings.year,
    )


def attach_labels(
    readings: Readings, source: DataInput, settings: ReadSettings = AUTOMATIC
) -> Readings:
    own = _for_labels(readings, settings)
    marked, by_row = [], []
    with opened(source) as files:
        for file in files:
            with naming(file.name):
                sheet = open_file(file.path, own)
                if ends := _ends_of_intervals(sheet):
                    marked.append(_from_intervals(readings, sheet, ends[0], ends[1], own))
                else:
                    by_row.append(_from_rows(sheet, own))
    names = [str(file.name) for file in files]
    if by_row:
        with naming(", ".join(names)):
            marked.append(_aligned(readings, concatenate(by_row)))
    return replace(
        readings,
        labels=np.max(marked, axis=0).astype(np.int8),
        notes=readings.notes | {"label": names},
    )


def _ends_of_intervals(sheet: Sheet) -> list[str]:
    """Find the columns of start and end: by their names, or as the only two dates in a row that has
    no label.
    """
    starts, ends = (
        [name for name in sheet.names if p.fullmatch(key(name))] for p in (words.START, words.END)
    )
    if starts and ends:
        return [starts[0], ends[0]]
    timed = [
        name
        for name in sheet.names
        if holds_times(sheet.sample[name]) or holds_epochs(sheet.sample[name])
    ]
    dates = [name for name in timed if not words.CLOCK_LIKE.match(first_cell(sheet.sample[name]))]
    return (
        dates
        if len(dates) == 2 and not any(words.LABEL.fullmatch(key(name)) for name in sheet.names)
        else []
    )


def _from_intervals(
    readings: Readings, sheet: Sheet, start: str, end: str, settings: ReadSettings
) -> Array:
    _, ticks, by_row = _intervals(readings, sheet, start, end, settings)
    inside = within(np.arange(len(readings)) if by_row else readings.clock, zip(*ticks))
    if not inside.any():
        raise SensorgraphError(
            f"no interval touches a row of {readings.source}. Check that they belong together."
        )
    return inside


def _intervals(
    readings: Readings, sheet: Sheet, start: str, end: str, settings: ReadSettings
) -> tuple[pl.DataFrame, Array, bool]:
    """Return a sheet's rows, their starts and ends as [2, rows], and whether those are row
    numbers.
    """
    frame = pl.concat(sheet.blocks(()))
    frame = frame.filter(frame[start].is_not_null() | frame[end].is_not_null())
    both = pl.concat([frame[start].cast(pl.String), frame[end].cast(pl.String)]).str.strip_chars()
    rows = both.cast(pl.Int64, strict=False)
    with placed(sheet, pl.concat([frame, frame])):
        if by_row := not rows.has_nulls() and (rows < 1e8).all():
            ticks = rows.to_numpy()
        else:
            times = parse_times(both, settings)
            if readings.time is None or times.utc != readings.utc:
                raise SensorgraphError(
                    "only one of the labels and the data has times, or a time zone. "
                    "Give row numbers, or set `read.timezone`."
                )
            whole_day = ~both.str.contains(
                r"[:T]|\d \d\d?$|^\d{9,}([.,]\d+)?$|^\d{5}[.,]\d*[1-9]"
            ).to_numpy()
            is_end = np.arange(len(both)) >= len(frame)
            ticks = times.values + (whole_day & is_end) * (DAY - 1)
        starts, ends = ticks.reshape(2, -1)
        reject(pl.Series(ends < starts), frame[end], "lies before its start. Swap them.")
    return frame, ticks.reshape(2, -1), by_row


def _from_rows(sheet: Sheet, settings: ReadSettings) -> Readings:
    table = interpret(sheet, settings.but(layout="wide"))
    labels = table.labels
    if labels is None:
        columns = [
            *table.sensors,
            *(name for name, why in table.notes["left_out"].items() if why.startswith("text")),
        ]
        if len(columns) != 1:
            raise SensorgraphError(
                f"the labels could be any of {listed(sheet.names)}. Set `read.label`."
            )
        return _from_rows(sheet, settings.but(label=columns[0]))
    return Readings((), np.empty((len(labels), 0), np.float32), table.time, labels)


def _aligned(readings: Readings, given: Readings) -> Array:
    assert given.labels is not None
    if (
        readings.time is not None
        and given.time is not None
        and len(np.unique(given.time)) == len(given)
    ):
        order = np.argsort(given.time)
        nearest = order[np.searchsorted(given.time[order], readings.time).clip(max=len(given) - 1)]
        matched = given.time[nearest] == readings.time
        if not matched.any():
            raise SensorgraphError(
                f"no label has the time of a row of {readings.source}. Check `read.timezone`."
            )
        return np.where(matched, given.labels[nearest], UNKNOWN)
    if len(given) != len(readings):
        raise SensorgraphError(
            f"there are {len(given):,} labels for the {len(readings):,} rows of {readings.source}. "
            "Give one label for each row, or a table of `start,end` intervals."
        )
    return given.labels
