"""Guess what a column holds from its first cells."""

import polars as pl

from sensorgraph.core.names import key
from sensorgraph.reading import words


def first_cell(cells: pl.Series) -> str:
    return str(next((cell for cell in cells.head(20) if cell is not None), "")).strip()


def as_text(cells: pl.Series) -> pl.Series:
    if cells.dtype.is_nested() or cells.dtype in (pl.Object, pl.Binary, pl.Duration):
        return cells.is_not_null().replace_strict({True: "?", False: ""}, return_dtype=pl.String)
    return cells.cast(pl.String).str.strip_chars().fill_null("")


def numbers_in(cells: pl.Series) -> pl.Series:
    return as_text(cells).str.replace(",", ".").cast(pl.Float64, strict=False).drop_nulls()


def holds_times(cells: pl.Series) -> bool:
    if cells.dtype.is_temporal() or (cells.dtype == pl.String and words.is_time(first_cell(cells))):
        return True
    if (
        not words.RUN_OF_DIGITS.match(first_cell(cells))
        or not as_text(cells).str.contains(words.RUN_OF_DIGITS.pattern).all()
    ):
        return False
    return bool(words.TIME_WITHIN.search(key(cells.name))) or (
        len(cells) > 10 and len(first_cell(cells)) > 11
    )


def holds_text(cells: pl.Series) -> bool:
    """Return whether cells hold names or words, other than those that stand for a reading."""
    if cells.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return False
    first = key(first_cell(cells))
    is_value = (
        words.NUMBER.fullmatch(first) or words.WITH_UNIT.match(first) or first in words.STATES
    )
    return (
        bool(first) and not is_value and not words.STATUS.search(first) and not holds_times(cells)
    )


def holds_integers(cells: pl.Series) -> bool:
    """Return whether cells are written as integers. A sensor that reads 3.0 is not."""
    if cells.dtype != pl.String:
        return cells.dtype.is_integer()
    return (
        first_cell(cells).lstrip("-").isdecimal()
        and as_text(cells).str.contains(r"^(-?\d+|all)?$").all()
    )


def holds_whole_numbers(cells: pl.Series) -> bool:
    """Return whether cells hold whole numbers, however they are written."""
    numbers = numbers_in(cells)
    return holds_integers(cells) or (
        len(numbers) == cells.count() > 0 and bool((numbers % 1 == 0).all())
    )


def holds_epochs(cells: pl.Series) -> bool:
    numbers = numbers_in(cells)
    dated = any(
        numbers.is_between(9e8 * scale, 2.2e9 * scale).all() for scale in (1, 1e3, 1e6, 1e9)
    )
    return len(numbers) > 0 and dated


def rises(cells: pl.Series) -> bool:
    steps = numbers_in(cells).diff()
    return bool(
        (steps >= 0).all() if holds_epochs(cells) else len(steps) > 10 and (steps > 0).all()
    )
