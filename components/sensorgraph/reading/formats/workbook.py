"""Read the sheets of an xlsx workbook."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from sensorgraph.core.errors import SensorgraphError, listed
from sensorgraph.reading.formats.encoding import BLOCK, check_expansion
from sensorgraph.reading.formats.files import open_zip
from sensorgraph.reading.formats.header import find_header
from sensorgraph.reading.formats.table_finder import find_table
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.sheet import PLACE, Omissions, Sheet

CELL_BYTES = 32  # that the parser takes for each place up to a sheet's last row and column
# A cell that holds something; a row whose cells do not say where they are; and a cell that refers
# to a shared text.
PLACE_OF_CELL = r"""<(?:\w+:)?c\s(?:[^>]*\s)?r=["']([A-Za-z]+)(\d+)["'](?:[^>]*[^/>])?>"""
PLACE_OF_ROW = (
    r"""<(?:\w+:)?row\s(?:[^>]*\s)?r=["']()(\d+)["'][^>]*>\s*<(?:\w+:)?c(?:\s+[^r\s][^\s>]*)*>"""
)
SHARED_TEXT = r"""t=["']s["'][^>]*>\s*<(?:\w+:)?v>(\d+)"""


def open_workbook(path: Path, settings: ReadSettings) -> Sheet:
    """Open the sheet that is named, or else the tallest, with the `others` to hand."""
    import fastexcel

    _check_sizes(path)
    with _refusing_damage():
        book = fastexcel.read_excel(path.read_bytes())
        heights = {
            name: book.load_sheet(name, header_row=None, n_rows=0).total_height
            for name in book.sheet_names
        }
    name = settings.sheet or max(heights, key=heights.__getitem__, default="")
    if name not in heights:
        raise SensorgraphError(
            f"there is no sheet {name!r}. Set `read.sheet` to one of {listed(heights)}."
        )
    sheet = _sheet(book, name, settings)
    sheet.notes["other_sheets"] = others = [
        other for other, height in heights.items() if height and other != name
    ]
    sheet.others = (
        {}
        if settings.sheet
        else {other: partial(_sheet, book, other, settings) for other in others}
    )
    return sheet


@contextmanager
def _refusing_damage() -> Iterator[None]:
    from fastexcel import FastExcelError

    try:
        yield
    except (FastExcelError, pl.exceptions.PanicException):
        raise SensorgraphError(
            "this workbook is truncated or damaged. Save it again as xlsx."
        ) from None


def _check_sizes(path: Path) -> None:
    """Refuse a workbook that would fill the memory: by one cell far from the rest, or one long text
    in many cells.
    """
    stored = path.stat().st_size
    with open_zip(path) as archive:
        check_expansion(sum(member.file_size for member in archive.infolist()), stored)
        shared = b"".join(
            archive.read(name) for name in archive.namelist() if "sharedstrings" in name.lower()
        )
        lengths = pl.Series(map(len, re.split(rb"<(?:\w+:)?si[ >/]", shared)[1:]), dtype=pl.Int64)
        for member in map(archive.open, archive.infolist()):
            rows = columns = text = 0
            while xml := member.read(BLOCK // 4):
                for pattern in (PLACE_OF_CELL, PLACE_OF_ROW):
                    letters, numbers = _matches(xml, pattern)
                    rows = max(
                        [
                            rows,
                            *numbers.str.head(18)
                            .cast(pl.Int64, strict=False)
                            .drop_nulls()
                            .top_k(1),
                        ]
                    )
                    columns = max([columns, 1, *map(_column_number, letters.unique())])
                used = _matches(xml, SHARED_TEXT)[0].cast(pl.Int64, strict=False)
                text += int(lengths.gather(used.filter(used < len(lengths))).sum())
            remedy = (
                f"Look for a stray cell as far out as row {rows:,} or column {columns:,}, or for "
                "long texts."
            )
            check_expansion(CELL_BYTES * rows * columns + text, stored, remedy)


def _matches(xml: bytes, pattern: str) -> list[pl.Series]:
    """Return each group of a pattern's matches. Polars finds millions far sooner than `re`."""
    found = pl.Series([xml.decode(errors="replace")]).str.extract_all(pattern)[0]
    return list(found.str.extract_groups(pattern).struct.unnest())


def _column_number(letters: str) -> int:
    return int(
        sum((ord(letter) - 64) * 26**place for place, letter in enumerate(letters.upper()[:-9:-1]))
    )


def _sheet(book: Any, name: str, settings: ReadSettings) -> Sheet:
    with _refusing_damage():
        load = partial(book.load_sheet, name, header_row=None, skip_rows=0)
        texts = load(dtypes="string").to_polars().fill_null("")
        floats = load(dtypes="float").to_polars()
    table, omissions = find_table(texts.iter_rows(), settings.header), Omissions("row")
    header = find_header(table, settings.header, texts.row(table.start))
    footer = table.footer_of(texts[header.start :].reverse().iter_rows())
    table.account_for(header.other_lines, 1, omissions, is_footer=False)
    table.account_for(footer, len(texts) - len(footer) + 1, omissions, is_footer=True)
    # As text, a number has lost all but nine decimals; as a float, a date or a word is lost.
    cells = [
        number.cast(pl.String)
        .str.strip_suffix(".0")
        .zip_with(number.is_not_null() & _is_number(text), text.replace("", None))
        for text, number in zip(texts, floats)
    ]
    frame = pl.DataFrame(dict(zip(header.names, cells))).with_row_index(PLACE, 1)[
        header.start : len(texts) - len(footer)
    ]
    row = 0 if header.row is None else header.row + 1
    return Sheet.of(
        table.without_interruptions(frame, omissions), "row", omissions, sheet=name, header=row
    )


def _is_number(text: pl.Series) -> pl.Series:
    return text.cast(pl.Float64, strict=False).is_not_null()
