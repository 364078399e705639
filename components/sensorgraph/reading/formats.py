"""Open a file or a frame as a `Sheet`. The content decides the format, not the file's name."""

import json
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from sensorgraph.errors import SensorgraphError, listed
from sensorgraph.reading import words
from sensorgraph.reading.delimited import read_delimited, split
from sensorgraph.reading.encoding import Text, check_expansion
from sensorgraph.reading.header import find_header
from sensorgraph.reading.readings import key
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.sheet import PLACE, SAMPLE_ROWS, Sheet, check_size, column_names, numbered

MAX_DOCUMENT = 512 << 20  # for the formats that are parsed whole


def open_file(path: Path, settings: ReadSettings) -> Sheet:
    with path.open("rb") as stream:
        magic = stream.read(4)
    if magic == b"PAR1":
        return _parquet(path)
    if magic == b"PK\x03\x04":
        return _xlsx(path, settings)
    text = Text(path, settings.encoding)
    start = text.head.lstrip()[:200]
    if start.startswith("{"):
        return _prometheus(text)
    if start.startswith(("#group,", "#datatype,", "#default,", ",result,table,")):
        return _influx(text)
    return read_delimited(text, settings)


def open_frame(frame: Any) -> Sheet:
    """A Polars or pandas frame, or a NumPy array of [rows, sensors]."""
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
        raise SensorgraphError("this is a truncated workbook, or another zip file. Save it again as xlsx.") from None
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


def _whole(text: Text) -> str:
    content = bytearray()
    for block in text.blocks():
        content += block
        if len(content) > MAX_DOCUMENT:
            raise SensorgraphError(f"it is over this format's limit of {MAX_DOCUMENT >> 20} MiB. Split it.")
    return content.decode()


def _prometheus(text: Text) -> Sheet:
    text.max_line = MAX_DOCUMENT
    try:
        result = json.loads(_whole(text))["data"]["result"]
        names = _series_names([series["metric"] for series in result], "__name__")
        rows = [(float(t), name, str(v)) for name, series in zip(names, result) for t, v in series["values"]]
    except SensorgraphError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise SensorgraphError(
            "this JSON is truncated, or is not the answer to a Prometheus `query_range`. Export it again."
        ) from None
    frame = pl.DataFrame(rows, ["time", "series", "value"], orient="row")
    return Sheet.of(frame, "sample", format="Prometheus", sampled=True)


def _influx(text: Text) -> Sheet:
    header: list[str] = []
    series: dict[tuple[tuple[str, str], ...], int] = {}
    rows = []
    for line, row in split(_whole(text), ","):
        if not any(row) or row[0].startswith("#"):
            continue
        if "_time" in row:  # every table repeats its header
            header = row
            continue
        if len(row) != len(header):
            raise SensorgraphError(f"line {line} does not fit its header. The file looks truncated: export it again.")
        cells = {
            name: cell for name, cell in zip(header, row) if name not in ("", "result", "table", "_start", "_stop")
        }
        time = cells.pop("_time")
        if "_value" not in cells:
            raise SensorgraphError(f"line {line}: the table has no _value column. Export it without pivot().")
        value = cells.pop("_value")
        rows.append((line, time, series.setdefault(tuple(cells.items()), len(series)), value))
    names = _series_names([dict(tags) for tags in series], "_field")
    named = [(line, time, names[index], value) for line, time, index, value in rows]
    return Sheet.of(pl.DataFrame(named, [PLACE, "time", "series", "value"], orient="row"), "line", format="InfluxDB")


def _series_names(series: Sequence[Mapping[str, str]], main: str) -> list[str]:
    """`field{host=a}`: the name, and the tags that tell series of that name apart."""
    check_size(len(series))
    bases = [tags.get(main) or "value" for tags in series]
    differing = {}
    for base in set(bases):
        peers = [tags for tags, other in zip(series, bases) if key(other) == key(base)]
        tag_names = sorted({name for tags in peers for name in tags} - {main})
        differing[base] = [name for name in tag_names if len({tags.get(name) for tags in peers}) > 1]
    parts = [",".join(f"{n}={tags[n]}" for n in differing[b] if n in tags) for tags, b in zip(series, bases)]
    return [f"{base}{{{part}}}" if part else base for base, part in zip(bases, parts)]
