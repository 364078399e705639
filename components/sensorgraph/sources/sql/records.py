"""Find the records of a table that cannot be read, so that one of them stops no other."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from datetime import date, datetime
from decimal import Decimal
from math import isfinite
from typing import Any

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.sources.sql.clock import ISO

Record = Sequence[Any]
MOST_UNREADABLE = 100  # records in a page. If there are more, it is the table that is misread


def kind_of_time(cell: Any) -> str | None:
    """Say how a cell gives a time that a database can put in order, or return None if it does
    not.
    """
    if isinstance(cell, date):
        return "timestamp" if 1 < cell.year < datetime.max.year else None
    if isinstance(cell, int | float | Decimal):
        return "number" if isfinite(cell) else None
    try:
        return (
            "text"
            if isinstance(cell, str) and ISO.fullmatch(cell) and datetime.fromisoformat(cell)
            else None
        )
    except ValueError:
        return None


def with_usual_times(records: Sequence[Record], place: int) -> list[Record]:
    """Keep the records whose time is written as most are.

    If most are in no known way, all are kept.
    """
    kinds = [kind_of_time(record[place]) for record in records]
    usual = Counter(kinds).most_common(1)[0][0] if records else None
    return [record for record, kind in zip(records, kinds) if usual is None or kind == usual]


def unreadable(
    records: Sequence[Record], read: Callable[[Sequence[Record]], object]
) -> Iterator[tuple[int, str]]:
    """Yield the place of each record that `read` refuses, with the cause.

    They are found by halving.
    """
    spans = [(0, len(records))]
    while spans:
        first, end = spans.pop()
        try:
            read(records[first:end])
        except (SensorgraphError, OverflowError) as error:
            if end - first == 1:
                yield first, str(error)
            else:
                spans += [((first + end) // 2, end), (first, (first + end) // 2)]
