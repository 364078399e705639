"""Take the columns' names from the lines above a table: those that tell the columns apart."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.names import key
from sensorgraph.reading import words
from sensorgraph.reading.formats.table_finder import Row, Table, shape_of
from sensorgraph.reading.sheet import column_names, numbered

SEARCHED = 60  # lines above the table


@dataclass(frozen=True)
class Header:
    names: list[str]
    row: int | None  # its index; None where the file has no header
    start: int  # the index of the first row of data
    other_lines: list[Row]  # all above that, with an empty one in the place of `row`


def find_header(table: Table, given: int | None, first_row: Row) -> Header:
    """Name a table's columns. `given` is the user's header row, counted from 1, or 0 for none."""
    rows: list[Row] = [[cell.strip() for cell in row] for row in table.above]
    shapes = {
        index: shape for index in range(len(rows))[-SEARCHED:] if (shape := shape_of(rows[index]))
    }
    wide = [index for index, shape in shapes.items() if _spans(table, rows[index], shape)]
    chosen = _best(table, rows, shapes, wide) if given is None else given - 1 if given else None
    start = table.start  # a first row whose time is damaged is data too, and is refused later
    while (
        start - 1 != chosen
        and table.has_values(shape := shapes.get(start - 1, ""))
        and shape[0] != "W"
    ):
        start -= 1
    if chosen is not None:
        others = [
            index
            for index in wide
            if index != chosen and index < start and "T" not in shapes[index]
        ]
        names = _told_apart(
            rows, chosen, [index for index in others if given is None or abs(index - chosen) == 1]
        )
        rows[chosen] = []
        return Header(column_names(names), chosen, start, rows)
    as_pandas_names_them = [str(number) for number in range(max(len(table.shape), 3))]
    if given is None and [cell.strip() for cell in first_row if cell] == as_pandas_names_them:
        return Header(column_names(first_row), table.start, table.start + 1, rows)
    if given is None:
        _refuse_unused_header(table, rows)
    names = numbered(table.width)
    if len(table.shape) < table.width:  # every line ends in a separator
        names[-1] = f"column_{table.width}"
    return Header(names, None, start, rows)


def _spans(table: Table, row: Row, shape: str) -> bool:
    """Return whether a line has about the table's columns."""
    used, filled = (len(own.replace(" ", "")) for own in (table.shape, shape))
    return len(row) >= min(table.width, used) - (used > 2) and (
        2 * filled > used or shape[0] == " "
    )


def _best(
    table: Table, rows: Sequence[Row], shapes: dict[int, str], wide: Sequence[int]
) -> int | None:
    """Choose the row of names.

    Units, numbers, and the rows above a gap are chosen only for want of others.
    """
    ranks = {}
    for index in wide:
        row, shape = rows[index], shapes[index]
        cells = [key(cell) for cell, own in zip(row, table.shape) if cell and own != "T"]
        distinct, names_time = len(set(cells)), any(map(words.surely_time, row))
        is_words = "T" not in shape and (not table.has_values(shape) or table.is_heading(shape))
        # Names may look like values, as the channel 101 and the register 1.8.0 do.
        is_codes = (
            "T" in table.shape
            and shape[0] == "W"
            and distinct == len(cells) > (0 if names_time else 1)
        )
        is_fact = row[0].endswith(":") and not row[-1].endswith(":")
        is_far = sum(line > index and line not in wide for line in shapes) > 1
        if (is_words or is_codes) and not is_fact and (names_time or not is_far):
            are_names = names_time or 2 * sum(
                bool(words.UNIT.fullmatch(cell)) for cell in cells
            ) <= len(cells)
            tells_apart = 2 * distinct > len(cells) and "T" not in shape
            fits = names_time or len(shape) <= len(table.shape) + 1
            gaps = sum(line not in wide for line in range(index, max(wide)))
            ranks[index] = are_names, tells_apart, fits, -gaps, names_time, distinct, -index
    return max(ranks, key=ranks.__getitem__, default=None)


def _refuse_unused_header(table: Table, rows: Sequence[Row]) -> None:
    for gap, (index, row) in enumerate(
        [entry for entry in enumerate(rows) if any(entry[1])][::-1][:SEARCHED]
    ):
        parts = (
            re.findall(r"[^\s,;|#]+", " ".join(row)) if gap < 2 and len(row) != table.width else row
        )
        is_as_wide = len(parts) == len(table.shape) > 2 or (
            len(parts) > 1 and words.names_time(key(parts[0]))
        )
        if is_as_wide and set(shape_of(parts)) == {"W"} and not parts[0].endswith(":"):
            raise SensorgraphError(
                f"line {index + 1} looks like a header, but does not go with the table. "
                "Set `read.header` to its line, or to 0 to number the sensors, or set "
                "`read.separator`."
            )


def _told_apart(rows: Sequence[Row], chosen: int, others: Sequence[int]) -> list[str]:
    """Tell names that repeat, or that span several columns, apart by the other rows of the
    header.
    """
    names = list(rows[chosen])
    padded = {index: [*rows[index], *[""] * len(names)][: len(names)] for index in others}
    over, under = (padded.get(index, [""] * len(names)) for index in (chosen - 1, chosen + 1))
    names = [
        name or (cell if words.names_time(key(cell)) else "") for name, cell in zip(names, over)
    ]
    spanned = [last if cell else name for name, last, cell in zip(names, _filled_in(names), under)]
    if not (repeated := _repeated(spanned)):
        return names
    ways = [names] * (spanned == names)
    for index, cells in sorted(
        padded.items(), key=lambda entry: (abs(entry[0] - chosen), entry[0])
    ):
        if index > chosen:
            ways.append(
                [
                    name if words.names_time(key(name)) else f"{name} {cell}"
                    for name, cell in zip(spanned, cells)
                ]
            )
        elif spanned == names:
            grouped = [
                f"{over} {name}" if key(name) in repeated else name
                for over, name in zip(_filled_in(cells), names)
            ]
            ways += [grouped] * (not _repeated(grouped))
    best = min(ways, key=lambda way: len(_repeated(way)), default=names)
    return best if len(_repeated(best)) < len(repeated) else names


def _filled_in(row: Row) -> list[str]:
    """Repeat each merged cell, which is written in its first column only."""
    filled: Iterator[str] = accumulate(row, lambda last, cell: cell or last)
    return list(filled)


def _repeated(names: Row) -> set[str]:
    counts = Counter(map(key, names))
    return {
        name for name, count in counts.items() if count > 1 and name and not words.names_time(name)
    }
