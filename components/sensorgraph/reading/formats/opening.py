"""Open a file or a frame as a `Sheet`. The content decides the format, not the file's name."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.names import key
from sensorgraph.reading import words
from sensorgraph.reading.formats import json_records
from sensorgraph.reading.formats.delimited import read_delimited
from sensorgraph.reading.formats.encoding import Text, check_expansion
from sensorgraph.reading.formats.time_series import influx
from sensorgraph.reading.formats.workbook import open_workbook
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.sheet import Sheet, check_size, column_names, numbered

# Reports that hold several tables in one text, by how they begin.
NOT_TABLES = {
    r"AAA,(progname|command|version),": (
        "this is a recording of nmon, with several tables interleaved. Split it with nmon2csv, or "
        "open it in the nmon analyser and save each sheet that you need as CSV. "
        "Then give the folder of those files."
    ),
    r"(Linux|AIX|SunOS|HP-UX) .*\s(\d{2,4}[-/.]\d\d[-/.]\d{2,4})\b": (
        "this is the text that sar prints, or one of its kin. Export a table with `sadf -d FILE "
        "-- -u > cpu.csv`, with one file for each of sar's options, and give the folder of those "
        "files."
    ),
}


def open_file(path: Path, settings: ReadSettings) -> Sheet:
    with path.open("rb") as stream:
        magic = stream.read(4)
    if magic == b"PAR1":
        return _parquet(path)
    if magic == b"PK\x03\x04":
        return open_workbook(path, settings)
    text = Text(path, settings.encoding)
    start = text.head.lstrip()[:200]
    if json_records.STARTS.match(start):
        return json_records.read_json(text)
    if start.startswith(("#group,", "#datatype,", "#default,", ",result,table,")):
        return influx(text)
    for beginning, remedy in NOT_TABLES.items():
        if re.match(beginning, start) and settings.header is None:
            raise SensorgraphError(remedy)
    return read_delimited(text, settings)


def open_frame(frame: Any) -> Sheet:
    """Open a Polars or pandas frame, or a NumPy array of [rows, sensors]."""
    if isinstance(frame, np.ndarray) and frame.ndim == 2:
        frame = pl.from_numpy(frame, numbered(frame.shape[1]), orient="row")
    elif type(frame).__module__.startswith("pandas") and hasattr(frame, "columns"):
        frame = _from_pandas(frame)
    if not isinstance(frame, pl.DataFrame):
        raise SensorgraphError(
            f"a {type(frame).__name__} is no table. Pass a pandas or Polars frame or a path."
        )
    for dates in frame.select(pl.selectors.date() | pl.selectors.datetime()):
        years = dates.dt.year()
        if years.null_count() > dates.null_count() or not years.is_between(1, 9999).all():
            raise SensorgraphError(
                f"the column {dates.name!r} has a date outside the years 1 to 9999. Mend it."
            )
    names = column_names(frame.columns)
    return Sheet.of(
        frame if names == frame.columns else frame.rename(dict(zip(frame.columns, names)))
    )


def _from_pandas(frame: Any) -> pl.DataFrame:
    def converted(name: str, column: Any) -> pl.Series:
        if column.dtype == object:  # may mix numbers with status words
            column = column.astype("string")
        try:
            return pl.Series(name, column)
        except ImportError:  # a registered model's environment has no PyArrow
            return pl.Series(
                name, column.astype("string").to_numpy(object, na_value=None).tolist(), pl.String
            )

    columns = [
        converted(name, frame.iloc[:, i]) for i, name in enumerate(column_names(frame.columns))
    ]
    index = frame.index
    timed = index.dtype.kind == "M" or words.names_time(key(str(index.name)))
    timed = timed or (len(index) > 0 and words.is_time(str(index[0])))
    if timed and not any(words.names_time(key(column.name)) for column in columns):
        columns.insert(0, converted("timestamp", index.to_series()))
    return pl.DataFrame(columns)


def _parquet(path: Path) -> Sheet:
    """Read Parquet with PyArrow, as a damaged page can make Polars abort the process."""
    import pyarrow
    from pyarrow.parquet import ParquetFile, read_metadata

    try:
        about, stored = read_metadata(path), path.stat().st_size
        check_size(about.num_columns, about.num_rows)
        chunks = [
            about.row_group(g).column(c)
            for g in range(about.num_row_groups)
            for c in range(about.num_columns)
        ]
        check_expansion(
            sum(chunk.total_uncompressed_size + chunk.num_values for chunk in chunks), stored
        )
        # As a dictionary, a text takes its memory once, however many cells have it.
        paths = {chunk.path_in_schema for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"}
        table = ParquetFile(path, read_dictionary=list(paths)).read()
        table.validate(full=True)
        frame = pl.DataFrame(table.rename_columns(column_names(table.column_names)))
    except (
        pl.exceptions.PolarsError,
        pl.exceptions.PanicException,
        pyarrow.ArrowException,
        OSError,
        UnicodeError,
    ):
        raise SensorgraphError("the Parquet file is truncated or damaged. Copy it again.") from None
    texts = frame.select(pl.selectors.categorical() | pl.selectors.enum())
    check_expansion(sum(int(cells.cat.len_bytes().cast(pl.Int64).sum()) for cells in texts), stored)
    return open_frame(frame.with_columns(cells.cast(pl.String) for cells in texts))
