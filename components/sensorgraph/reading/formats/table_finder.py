"""Find the table among a file's lines: the longest run of lines of one shape.

A line's *shape* has a letter for each cell: T for a time, N for a number, U for one with a unit, S
for a status or a state such as ON, W for other words, and a space for an empty cell.
"""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import groupby, zip_longest

import polars as pl

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.names import key
from sensorgraph.reading import words
from sensorgraph.reading.sheet import PLACE, SAMPLE_ROWS, Omissions

Row = Sequence[str]
ZEROS = str.maketrans("123456789", "0" * 9)
FEW = 3  # lines of numbers, which may be a header's. More are a table


def shape_of(row: Row) -> str:
    """Return a line's shape. That of an empty line or a comment is empty."""
    is_comment = bool(row) and row[0].startswith("#") and not any(row[1:])
    return (
        ""
        if is_comment
        else "".join(_letter(cell.strip().translate(ZEROS)[:80]) for cell in row).rstrip()
    )


@lru_cache(1 << 14)
def _letter(cell: str) -> str:
    if not cell.strip("-=_"):
        return " "
    if words.is_time(cell):
        return "T"
    if words.NUMBER.fullmatch(cell):
        return "N"
    if key(cell) in words.STATES or words.STATUS.search(key(cell)):
        return "S"
    return "U" if words.WITH_UNIT.match(key(cell)) else "W"


@dataclass
class Table:
    shape: str  # what each column mostly holds
    width: int
    start: int  # the index of its first line
    above: list[Row]  # all lines before that

    @cached_property
    def value_columns(self) -> list[int]:
        return [column for column, letter in enumerate(self.shape) if letter in "NUS"]

    def fits(self, shape: str) -> bool:
        """Return whether a line is one of the table's: it has its time, or without times, mostly
        its numbers.
        """
        if "T" in self.shape:
            return any(own == "T" == theirs for own, theirs in zip(self.shape, shape))
        return bool(shape.strip("W ")) and not self.is_heading(shape)

    def is_heading(self, shape: str) -> bool:
        """Return whether a line has words over more than half of the table's times and values."""
        cells = [
            (own, theirs)
            for own, theirs in zip_longest(self.shape, shape, fillvalue=" ")
            if own in "TNUS"
        ]
        return 2 * sum(theirs not in (own, *"NS ") for own, theirs in cells) > len(cells)

    def has_values(self, shape: str) -> bool:
        numbers = sum(shape[column : column + 1] == "N" for column in self.value_columns)
        return 2 * numbers >= len(self.value_columns) > 0

    def footer_of(self, backwards: Iterable[Row]) -> list[Row]:
        """Return the lines below the table, from a file's lines in reverse.

        A row with a damaged time is none.
        """
        footer: list[Row] = []
        for row in backwards:
            shape = shape_of(row)
            if self.fits(shape) and (self.shape[0], shape[0]) != ("N", "W"):
                break
            footer.append(row)
        while (
            footer
            and self.has_values(shape_of(footer[-1]))
            and not _is_labelled(footer[-1], self.shape)
        ):
            footer.pop()
        return footer[::-1]

    def account_for(
        self, rows: Sequence[Row], first_line: int, omissions: Omissions, is_footer: bool
    ) -> None:
        """Note the lines above or below the table. It is a loss if they hold readings."""
        shapes = {first_line + number: shape_of(row) for number, row in enumerate(rows) if any(row)}
        numeric = [shape for shape in shapes.values() if "T" in shape or shape.count("N") > 1]
        is_loss = sum(not shape.startswith("W") for shape in numeric) >= FEW or any(
            self.has_values(shape) and not words.SUMMARY.fullmatch(key(rows[line - first_line][0]))
            for line, shape in shapes.items()
            if is_footer or ("T" in self.shape and self.fits(shape))
        )
        omissions.add(shapes, f"{'below' if is_footer else 'above'} the table", is_loss)

    @cached_property
    def _lines_above(self) -> set[tuple[str, ...]]:
        return {_plain(row) for row in self.above if not self.fits(shape_of(row))} - {()}

    def is_interruption(self, row: Row, line: int, omissions: Omissions) -> bool:
        """Return whether a line within the table repeats one from above it.

        Another table's heading is refused.
        """
        if _plain(row) in self._lines_above:
            omissions.add([line], "the header again")
            return True
        if (
            not self.fits(shape := shape_of(row))
            and self.is_heading(shape)
            and 2 * len(set(row)) > len(row)
        ):
            raise SensorgraphError(
                f"line {line} begins another table, with other names. Put each table in a file of "
                "its own and give their folder, or set `read.header: "
                f"{line}` to read only the last."
            )
        return False

    def without_interruptions(self, frame: pl.DataFrame, omissions: Omissions) -> pl.DataFrame:
        """Check the rows of a frame that have words where the table has numbers."""
        cells = frame.drop(PLACE)
        texts = [
            cells[:, column]
            for column in self.value_columns
            if cells.dtypes[column : column + 1] == [pl.String]
        ]
        if "T" in self.shape[: cells.width]:
            is_odd = ~cells[:, self.shape.index("T")].cast(pl.String).str.contains(
                r"\d\D+\d"
            ).fill_null(False)
        elif texts:
            is_odd = (
                pl.DataFrame(
                    [text.str.contains(r"^\s*[^\d\s.,+(-]") for text in texts]
                ).mean_horizontal()
                > 0.5
            )
        else:
            return frame
        odd = frame.filter(is_odd).group_by(cells.columns, maintain_order=True).agg(PLACE)
        for *row, lines in odd.iter_rows():
            if self.is_interruption([str(cell or "") for cell in row], lines[0], omissions):
                omissions.add(lines, "the header again")
                frame = frame.filter(~pl.col(PLACE).is_in(lines))
        return frame


def _plain(row: Row) -> tuple[str, ...]:
    return tuple(filter(None, map(key, row)))


def _is_labelled(row: Row, shape: str) -> bool:
    """Return whether a row of numbers has a word such as `Total` in the place of its time or first
    number.
    """
    cells = [cell for cell in row[: max(shape.find("T"), 0) + 1] if cell.strip()]
    return bool(cells) and not words.DIGITS.search(cells[-1])


def find_table(lines: Iterable[Row], header: int | None) -> Table:
    """Find the table, below the `header` row if the user has named one. That is counted from 1."""
    rows, shapes = list[Row](), list[str]()
    run_length, kind = 0, None
    for row in lines:
        rows.append(row)
        shapes.append(shape_of(row) if len(rows) > (header or 0) else "")
        if shapes[-1]:
            run_length, kind = 1 + run_length * (_kind(shapes[-1]) == kind), _kind(shapes[-1])
        if run_length >= SAMPLE_ROWS and kind:
            break
    if not any(any(map(str.strip, row)) for row in rows):
        raise SensorgraphError("the file is empty. Export it again.")
    if header and not (header <= len(rows) and any(rows[header - 1])):
        raise SensorgraphError(
            f"`read.header` is {header}, but that row is empty or past the first rows."
        )
    filled = [index for index, shape in enumerate(shapes) if shape]
    runs = [list(run) for kind, run in groupby(filled, lambda index: _kind(shapes[index])) if kind]
    if not runs:
        raise SensorgraphError(
            "there is a header but no rows of numbers. Export the file again with data."
        )
    run = max(runs, key=lambda run: _weight([rows[index] for index in run], shapes[run[0]]))
    columns = zip_longest(*(shapes[index] for index in run), fillvalue=" ")
    shape = "".join(_usual(Counter(column)) for column in columns)
    table = Table(
        shape, Counter(len(rows[index]) for index in run).most_common(1)[0][0], run[0], []
    )
    table.start = _start(
        table, rows, shapes, [index for index in filled if index <= run[-1]], bool(header)
    )
    table.above = rows[: table.start]
    return table


def _kind(shape: str) -> str | None:
    """Return what the lines of one run share: the place of their time, or whether they begin with a
    word.
    """
    if "T" in shape:
        return f"a time at {shape.index('T')}"
    if "N" in shape or not shape.strip("SU "):
        return "named numbers" if shape[0] == "W" else "numbers"
    return None


def _weight(run: Sequence[Row], shape: str) -> float:
    """Weigh a run by its values.

    Times count for more, and facts, which each begin with another word, for little.
    """
    are_facts = (
        shape[0] == "W" and len({row[0] for row in run}) == len(run) and shape.count("T") != 1
    )
    values = min(sum(letter in "NUS" for letter in shape), 10) or 0.01
    return len(run) * values * (3 if "T" in shape else 1) * (0.01 if are_facts else 1)


def _usual(letters: Counter[str]) -> str:
    telling = [letter for letter, _ in letters.most_common() if letter not in "S "]
    return (
        "N"
        if letters["N"] > letters["W"] / 4 and "T" not in telling[:1]
        else next(iter(telling), max(letters))
    )


def _start(
    table: Table, rows: Sequence[Row], shapes: Sequence[str], filled: Sequence[int], is_named: bool
) -> int:
    """Find the table's first line.

    A heading within it is repeated, or is refused later as another table's.
    """
    headings = [
        index
        for index in filled
        if not table.fits(shapes[index]) and table.is_heading(shapes[index])
    ]
    own, start = set[tuple[str, ...]](), None
    for first, end in reversed(list(zip([-1, *headings], [*headings, len(rows)]))):
        section = filled[bisect_right(filled, first) : bisect_right(filled, end)]
        fitting = [index for index in section if table.fits(shapes[index])]
        if start is not None or len(fitting) > 1:  # a lone number above the table counts its rows
            fitting = [index for index in fitting if len(rows[index]) > 1 or table.width == 1]
        earlier = [
            index for index in fitting if "T" in table.shape or shapes[index][0] == table.shape[0]
        ]
        is_headed_alike = first >= 0 and _plain(rows[first]) in own
        if fitting and (
            start is None or is_headed_alike or len(earlier) > FEW or (is_named and earlier)
        ):
            start = fitting[0]
        own |= {_plain(rows[first])} if first >= 0 else set()
    return table.start if start is None else start
