"""Read a file, a folder, a glob, a zip or a frame."""

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.readings import Readings
from sensorgraph.reading import inferred_settings
from sensorgraph.reading.cells.state_columns import settle_states
from sensorgraph.reading.collected import is_collected, read_collected
from sensorgraph.reading.formats.files import DataInput, File, naming, opened
from sensorgraph.reading.formats.opening import open_file, open_frame
from sensorgraph.reading.layout.joining import join
from sensorgraph.reading.layout.table import interpret, interpret_part
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.sheet import Ambiguous, check_size

AUTOMATIC = ReadSettings()


def is_frame(source: DataInput) -> bool:
    return not isinstance(source, str | os.PathLike | list | tuple)


def read(source: DataInput, settings: ReadSettings = AUTOMATIC) -> Readings:
    if is_frame(source):
        with naming("the frame"):
            return _with_sensors(replace(interpret(open_frame(source), settings), source="the frame"))
    with opened(source) as files:
        parts = _read_files(files, settings) if files[1:] else [_read_file(files[0], settings)[1]]
    joined = join(parts, settings)
    with naming(joined.source):
        return _with_sensors(settle_states(joined, settings))


def _read_files(files: Sequence[File], settings: ReadSettings) -> list[Readings]:
    """Read each file by itself, and then again if the others have shown more."""
    parts: dict[File, Readings] = {}
    by_header: dict[tuple[str, ...], list[File]] = defaultdict(list)
    cells = 0
    for file in files:
        try:
            header, parts[file] = _read_file(file, settings)
        except Ambiguous:
            continue
        by_header[header].append(file)
        with naming(file.name):
            check_size(1, cells := cells + parts[file].values.size)
    settled = inferred_settings.inferred_from_all(list(parts.values()), settings)
    for alike in by_header.values():
        own = inferred_settings.with_layout_of([parts[file] for file in alike], settled)
        parts |= {
            file: _read_file(file, own)[1] for file in alike if inferred_settings.was_read_otherwise(parts[file], own)
        }
    return [parts[file] if file in parts else _read_file(file, settled)[1] for file in files]


def _read_file(file: File, settings: ReadSettings) -> tuple[tuple[str, ...], Readings]:
    """Read a file, and return its header with its readings."""
    header: tuple[str, ...]
    with naming(file.name):
        if is_collected(file.path):
            header, readings = (), read_collected(pl.read_parquet(file.path, glob=False), settings)
        else:
            sheet = open_file(file.path, settings)
            header, readings = tuple(sheet.names), interpret_part(sheet, settings)
        return header, _with_sensors(replace(readings, source=str(file.name)))


def _with_sensors(readings: Readings) -> Readings:
    if not readings.sensors:
        raise SensorgraphError("no column holds sensor values. Check `read.separator` and `read.header`.")
    return readings
