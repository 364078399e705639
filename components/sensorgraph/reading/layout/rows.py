"""Find which of a sheet's rows are data, and the time of each."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import polars as pl

from sensorgraph.reading import words
from sensorgraph.reading.cells.column_types import as_text
from sensorgraph.reading.cells.times import Times, parse_times
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.sheet import PLACE, SAMPLE_ROWS, CellError, Omissions, Sheet


class LostHour(CellError):
    """A spreadsheet has cut the hour off a time."""


@contextmanager
def placed(sheet: Sheet, rows: pl.DataFrame) -> Iterator[None]:
    """Put the line in front of a complaint about one of `rows`."""
    try:
        yield
    except CellError as error:
        raise type(error)(error.row, f"{sheet.unit} {rows[PLACE][error.row]}, {error}") from None


def data_rows(
    block: pl.DataFrame, time: Sequence[str], tags: Sequence[str], omissions: Omissions
) -> pl.DataFrame:
    """Drop totals, a logger's own marks among the `tags`, and empty rows.

    Without a time, those take a step.
    """

    def without(is_junk: pl.Series, why: str) -> pl.DataFrame:
        omissions.add(block[PLACE].filter(is_junk), why)
        return block.filter(~is_junk) if is_junk.any() else block

    for tag in tags:
        block = without(
            as_text(block[tag]).str.contains(words.LOGGER_MARK), "the logger's own mark"
        )
    if time and (first := block[time[0]]).dtype == pl.String:
        word = (
            as_text(first)
            .replace("", None)
            .fill_null(as_text(block.drop(PLACE)[:, 0]))
            .str.to_lowercase()
        )
        is_junk = (word == first.name.lower()) | word.str.contains(f"^(?:{words.SUMMARY.pattern})$")
        block = without(is_junk, "a total, or the header again")
    if time and (block[time[0]].has_nulls() or (first.dtype == pl.String and (word == "").any())):
        block = block.filter(pl.any_horizontal(as_text(cells) != "" for cells in block.drop(PLACE)))
    return block


def times_of(rows: pl.DataFrame, time: Sequence[str], settings: ReadSettings) -> Times:
    cells = rows[time[-1]]
    if cells.dtype == pl.String and re.fullmatch(r"\d\d:\d\d\.\d", (cells[0] or "").strip()):
        raise LostHour(
            0,
            f"{cells[0]!r} lacks its hour. Set `read.start` and `read.interval`, or `read.time: "
            "none`.",
        )
    return parse_times(time_cells(rows, time), settings)


def time_cells(rows: pl.DataFrame, time: Sequence[str]) -> pl.Series:
    """Join the columns of a time.

    Its parts come from the largest to the smallest, and its date may be whole.
    """
    if not time[1:]:
        return rows[time[0]]
    parts = [
        as_text(rows[name]).replace("", None).str.replace(r"^(\d+)[.,]0+$", "$1") for name in time
    ]
    if parts[0].head(SAMPLE_ROWS).str.contains(r"^\d{1,4}$").all():  # a year
        count, form = (2, "%Y-%j") if words.time_part(time[1]) == "day of year" else (3, "%Y-%m-%d")
        parts[0] = parts[0].str.replace(r"^([0-6]\d)$", "20$1").str.replace(r"^(\d\d)$", "19$1")
        written = _joined(parts[:count], "-")
        parts[:count] = [
            written.str.to_date(form, strict=False).cast(pl.String).fill_null(written + "?")
        ]
    date = (
        parts[0]
        .str.replace(r"[ T]00:00:00(\.0+)?$", "")
        .str.replace(r"^(\d{4})(\d\d)(\d\d)$", "$1-$2-$3")
    )
    clock = _joined(parts[1:], ":").str.replace(r"^1899-12-3[01] ", "") if parts[1:] else None
    if clock is not None and clock.str.contains(r"^\d{3,6}$").any():  # 630 is 06:30
        clock = clock.str.zfill(6 if clock.str.contains(r"^\d{5}").any() else 4).str.replace_all(
            r"(\d\d)\B", "$1:"
        )
    return (date if clock is None else date + " " + clock).alias(" + ".join(time))


def _joined(parts: list[pl.Series], separator: str) -> pl.Series:
    return pl.select(pl.concat_str(parts, separator=separator)).to_series()
