"""Open a file or a frame as a `Sheet`. The content decides the format, not the file's name."""

import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from sensorgraph.core.errors import SensorgraphError, listed
from sensorgraph.core.names import key
from sensorgraph.reading import words
from sensorgraph.reading.formats import json_records
from sensorgraph.reading.formats.delimited import read_delimited
from sensorgraph.reading.formats.encoding import Text, check_expansion
from sensorgraph.reading.formats.header import find_header
from sensorgraph.reading.formats.time_series import influx
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.sheet import PLACE, SAMPLE_ROWS, Sheet, check_size, column_names, numbered

# Reports that hold several tables in one text, by how they begin.
NOT_TABLES = {
    r"AAA,(progname|command|version),": (
        "this is a recording of nmon, with several tables interleaved. Split it with nmon2csv, or open it in the "
        "nmon analyser and save each sheet that you need as CSV. Then give the folder of those files."
    ),
    r"(Linux|AIX|SunOS|HP-UX) .*\s(\d{2,4}[-/.]\d\d[-/.]\d{2,4})\b": (
        "this is the text that sar prints, or one of its kin. Export a table with `sadf -d FILE -- -u > cpu.csv`, "
        "with one file for each of sar's options, and give the folder of those files."
    ),
}


def open_file(path: Path, settings: ReadSettings) -> Sheet:
    with path.open("rb") as stream:
        magic = stream.read(4)
    if magic == b"PAR1":
        return _parquet(path)
    if magic == b"PK\x03\x04":
        return _xlsx(path, settings)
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
        raise SensorgraphError(f"a {type(frame).__name__} is no table. Pass a pandas or Polars frame or a path.")
    names = column_names(frame.columns)
    return Sheet.of(frame if names == frame.columns else frame.rename(dict(zip(frame.columns, names))))


def _from_pandas(frame: Any) -> pl.DataFrame:
    def converted(name: str, column: Any) -> pl.Series:
        if column.dtype == object:  # may mix numbers with status words
            column = column.astype("string")
        return pl.Series(name, column)

    columns = [converted(name, frame.iloc[:, i]) for i, name in enumerate(column_names(frame.columns))]
    index = frame.index
    timed = index.dtype.kind == "M" or words.names_time(key(str(index.name)))
    timed = timed or (len(index) > 0 and words.is_time(str(index[0])))
    if timed and not any(words.names_time(key(column.name)) for column in columns):
        columns.insert(0, converted("timestamp", index.to_series()))
    return pl.DataFrame(columns)


def _parquet(path: Path) -> Sheet:
    try:
        table = pl.scan_parquet(path, glob=False)
        check_size(len(table.collect_schema()), table.select(pl.len()).collect().item())
        return open_frame(table.collect())
    except pl.exceptions.PolarsError:
        raise SensorgraphError("the Parquet file is truncated or damaged. Copy it again.") from None


def _xlsx(path: Path, settings: ReadSettings) -> Sheet:
    import fastexcel

    try:
        with zipfile.ZipFile(path) as archive:
            check_expansion(sum(member.file_size for member in archive.infolist()), path.stat().st_size)
        book = fastexcel.read_excel(path.read_bytes())
        heights = {name: book.load_sheet(name, header_row=None, n_rows=0).total_height for name in book.sheet_names}
        name = settings.sheet or max(heights, key=heights.__getitem__)
        if name not in heights:
            raise SensorgraphError(f"there is no sheet {name!r}. Set `read.sheet` to one of {listed(heights)}.")
        texts = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
        floats = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="float").to_polars()
    except (zipfile.BadZipFile, fastexcel.FastExcelError):
        raise SensorgraphError("this workbook is truncated or damaged. Save it again as xlsx.") from None
    header = find_header([[c or "" for c in row] for row in texts.head(SAMPLE_ROWS).rows()], settings.header)
    # As text, a number has lost all but nine decimals; as a float, a date or a word is lost.
    cells = [
        number.cast(pl.String).str.strip_suffix(".0").zip_with(number.is_not_null() & _is_number(text), text)
        for text, number in zip(texts, floats)
    ]
    frame = pl.DataFrame(dict(zip(header.names, cells))).with_row_index(PLACE, 1)[header.first_data :]
    ignored = [other for other, height in heights.items() if height and other != name]
    row = 0 if header.row is None else header.row + 1
    return Sheet.of(frame, sheet=name, header=row, other_sheets=ignored)


def _is_number(text: pl.Series) -> pl.Series:
    return text.cast(pl.Float64, strict=False).is_not_null()
