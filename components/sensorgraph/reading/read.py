"""Read a file, a folder, a glob, a zip or a frame."""

import logging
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
from sensorgraph.reading.layout.components import overlap
from sensorgraph.reading.layout.joining import join
from sensorgraph.reading.layout.table import interpret_part
from sensorgraph.reading.renamed import under_present_names
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.sheet import Ambiguous, Sheet, check_size

log = logging.getLogger("sensorgraph")

AUTOMATIC = ReadSettings()
MOST_WARNINGS = 10


def is_frame(source: DataInput) -> bool:
    return not isinstance(source, str | os.PathLike | list | tuple)


def read(source: DataInput, settings: ReadSettings = AUTOMATIC) -> Readings:
    if is_frame(source):
        with naming("the frame"):
            joined = replace(interpret_part(open_frame(source), settings), source="the frame")
    else:
        with opened(source) as files:
            parts = (
                _read_files(files, settings) if files[1:] else [_read_file(files[0], settings)[1]]
            )
        joined = join(parts, settings)
    with naming(joined.source):
        # Once more, as joining may have named the sensors by their files.
        readings = _with_sensors(
            settle_states(under_present_names(joined, settings.renamed), settings)
        )
    for loss in readings.notes["lost"][:MOST_WARNINGS]:
        log.warning("%s: readings are left out: %s.", readings.source, loss)
    return readings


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
            file: _read_file(file, own)[1]
            for file in alike
            if inferred_settings.was_read_otherwise(parts[file], own)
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
            readings = (
                _with_other_sheets(readings, sheet, file, settings) if sheet.others else readings
            )
        readings = under_present_names(readings, settings.renamed)
        return header, _with_sensors(replace(readings, source=str(file.name)))


def _with_other_sheets(
    tallest: Readings, sheet: Sheet, file: File, settings: ReadSettings
) -> Readings:
    """Join the sheets that hold other sensors or a later period, as files are.

    A summary or a copy is left out.
    """
    parts, passed_over, lost = {sheet.notes["sheet"]: tallest}, [], []
    for name, open_sheet in sheet.others.items():
        try:
            part = _with_sensors(interpret_part(open_sheet(), settings))
        except SensorgraphError as error:
            passed_over.append(f"the sheet {name!r}: {error}".rstrip("."))
            continue
        is_dated = all(
            one.time is not None and one.notes.get("clock") != "elapsed" for one in (part, tallest)
        )
        is_other = len(part.sensors) == 1 or set(part.sensors).isdisjoint(tallest.sensors)
        if (
            is_dated
            and part.utc == tallest.utc
            and (not overlap(part, tallest) or (is_other and 10 * len(part) > len(tallest)))
        ):
            parts[name] = part
        else:
            lost.append(
                f"the sheet {name!r}: it does not go with {sheet.notes['sheet']!r}. "
                "`read.sheet` chooses one"
            )
    joined = join(
        [replace(part, source=f"{file.name}/{name}.xlsx") for name, part in parts.items()], settings
    )
    notes = {
        "passed_over": joined.notes["passed_over"] + passed_over + lost,
        "lost": joined.notes["lost"] + lost,
    }
    return replace(joined, notes=joined.notes | notes)


def _with_sensors(readings: Readings) -> Readings:
    if not readings.sensors:
        raise SensorgraphError(
            "no column holds sensor values. Check `read.separator` and `read.header`."
        )
    return readings
