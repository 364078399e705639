"""Find which of a sheet's rows are data, and the time of each."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import polars as pl

from sensorgraph.reading import words
from sensorgraph.reading.cells.column_types import as_text
from sensorgraph.reading.cells.times import Times, parse_times
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.sheet import PLACE, CellError, Sheet


@contextmanager
def placed(sheet: Sheet, rows: pl.DataFrame) -> Iterator[None]:
    """Put the line in front of a complaint about one of `rows`."""
    try:
        yield
    except CellError as error:
        raise type(error)(error.row, f"{sheet.unit} {rows[PLACE][error.row]}, {error}") from None


def data_rows(block: pl.DataFrame, leading: str, timed: bool, tags: Sequence[str] = ()) -> pl.DataFrame:
    """Drop empty rows, repeated headers, a spreadsheet's totals, and a logger's own marks among the `tags`.

    `leading` is the time column, or any other if the table is not `timed`.
    """
    for tag in tags:
        block = block.filter(~as_text(block[tag]).str.contains(words.LOGGER_MARK))
    first = block[leading]
    if first.dtype == pl.String:
        word = first.str.strip_chars().str.to_lowercase()
        junk = word == first.name.lower()
        if timed:
            heading = word.fill_null(block.drop(PLACE)[:, 0].cast(pl.String).str.to_lowercase())
            junk = junk.fill_null(False) | heading.str.contains(f"^(?:{words.SUMMARY.pattern})$")
        block = block.filter(~junk.fill_null(False)) if junk.any() else block
        blank = (word.fill_null("") == "").any()
    else:
        blank = first.has_nulls()
    if blank and timed:  # with no time, an empty row still takes its step
        cells = pl.exclude(PLACE).cast(pl.String).str.strip_chars().fill_null("")
        block = block.filter(pl.any_horizontal(cells != ""))
        if len(block) > 1 and not block[leading][-1] and _is_caption(block.drop(PLACE).row(-1)):
            block = block[:-1]
    return block


def _is_caption(row: Sequence[object]) -> bool:
    cells = [str(cell).strip() for cell in row if cell is not None]
    return not any(words.NUMBER.fullmatch(cell) or cell.lower() in words.STATES for cell in cells)


def times_of(rows: pl.DataFrame, time: Sequence[str], settings: ReadSettings) -> Times | None:
    """Parse times from one column, or from a date and a time of day. None if a spreadsheet has cut off the hours."""
    cells = rows[time[-1]]
    if cells.dtype == pl.String and re.fullmatch(r"\d\d:\d\d\.\d", (cells[0] or "").strip()):
        return None
    if len(time) > 1:
        date = rows[time[0]].cast(pl.String).str.strip_chars().str.replace(r"[ T]00:00:00(\.0+)?$", "")
        clock = cells.cast(pl.String).str.strip_chars().str.replace(r"^1899-12-3[01] ", "")
        cells = (date + " " + clock).alias(" + ".join(time))
    return parse_times(cells, settings)
