"""Turn Python values, as a database driver or a JSON parser gives them, into a column that the
reader can take.
"""

from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime
from decimal import Decimal
from typing import Any

import polars as pl

from sensorgraph.core.errors import SensorgraphError

NUMBERS = {bool, int, float, Decimal}


def check_text(texts: Iterable[str]) -> None:
    """Refuse text with half of a character, which JSON can hold and UTF-8 cannot."""
    for text in texts:
        try:
            text.encode()
        except UnicodeEncodeError:
            raise SensorgraphError(
                f"{text[:60]!a} holds half of a character, such as an emoji. Mend it."
            ) from None


def series_of(name: str, cells: Sequence[Any]) -> pl.Series:
    """Make a column of Python values.

    A column of mixed kinds becomes text, in which the reader tells numbers from words.
    """
    kinds = set(map(type, cells)) - {type(None)}
    check_text([name, *(cell for cell in (cells if str in kinds else ()) if isinstance(cell, str))])
    if kinds <= {float}:
        return pl.Series(name, cells, pl.Float64)
    if kinds == {datetime} and any(cell.tzinfo for cell in cells if cell):
        return pl.Series(
            name, [cell and cell.astimezone(UTC) for cell in cells], pl.Datetime("us", "UTC")
        )
    if kinds in ({datetime}, {date}, {str}):
        return pl.Series(name, cells)
    if kinds == {int} and all(abs(cell) < 1 << 63 for cell in cells if cell):
        return pl.Series(name, cells, pl.Int64)
    if kinds <= NUMBERS and not any(
        isinstance(cell, int) and abs(cell) > 1 << 53 for cell in cells
    ):
        return pl.Series(
            name, [None if cell is None else float(cell) for cell in cells], pl.Float64
        )
    return pl.Series(name, [None if cell is None else str(cell) for cell in cells], pl.String)
