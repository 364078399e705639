"""Read collected rows back from Parquet. Nothing about their layout is guessed a second time."""

from dataclasses import replace
from pathlib import Path

import polars as pl

from sensorgraph.core.names import key
from sensorgraph.core.readings import Readings
from sensorgraph.core.storage import check_format
from sensorgraph.reading.layout.columns import Columns
from sensorgraph.reading.layout.table import interpret_part
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.sheet import Sheet

MARK, COLLECTED_FORMAT = "sensorgraph.collected", 1  # in the file's metadata
TIME, LABEL = "timestamp", "label"


def is_collected(path: Path) -> bool:
    with path.open("rb") as stream:
        if stream.read(4) != b"PAR1":
            return False
        try:
            version = pl.read_parquet_metadata(stream).get(MARK)
        except pl.exceptions.PolarsError:  # the reader says what is wrong with it
            return False
    if version is not None:
        check_format(int(version) if version.isdigit() else version, "the file", COLLECTED_FORMAT)
    return version is not None


def read_collected(frame: pl.DataFrame, settings: ReadSettings) -> Readings:
    """Read a frame of collected rows, with only those settings that describe the plant."""
    ignored = {TIME, LABEL, *map(key, settings.ignore)}
    spellings: dict[str, list[str]] = {}
    for name in filter(lambda name: key(name) not in ignored, frame.columns):
        spellings.setdefault(key(name), []).append(name)
    frame = frame.with_columns(pl.coalesce(names) for names in spellings.values() if names[1:])
    columns = Columns(
        [TIME], LABEL if LABEL in frame else None, [names[0] for names in spellings.values()]
    )
    own = ReadSettings.parse(
        settings.plant_settings() | {"on_change": False, "decimal": ".", "label_values": {}}
    )
    readings = interpret_part(Sheet.of(frame), own, columns)
    return replace(
        readings, notes=readings.notes | {"on_change": bool(settings.on_change), "collected": True}
    )
