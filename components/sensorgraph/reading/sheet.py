"""Cells under column names: what a file holds before any column has a meaning."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count

import polars as pl

from sensorgraph.core.errors import SensorgraphError, listed
from sensorgraph.core.names import key
from sensorgraph.core.types import Json

MAX_COLUMNS = 5_000
MAX_BYTES = 8 << 30  # after decompression
MAX_CELLS = 1_000_000_000

PLACE = "\0place"  # the column that holds each row's line number; no header can have this name
SAMPLE_ROWS = 1_000

Blocks = Callable[[Collection[str]], Iterator[pl.DataFrame]]


class Omissions:
    """The lines of a file that are not read, by reason.

    A line may be added twice, as a file may be passed twice.
    """

    def __init__(self, unit: str) -> None:
        self.unit, self.places, self.losses = unit, defaultdict[str, set[int]](set), set[str]()

    def add(self, places: Iterable[int], why: str, is_loss: bool = False) -> None:
        self.places[why].update(places)
        self.losses.update([why] * is_loss)

    def notes(self) -> Json:
        """Return a sentence for each reason under `passed_over`, and under `lost` if its lines hold
        readings.
        """
        said = {
            why: f"{self.unit} {min(own)}{f' and {len(own) - 1:,} more' * (len(own) > 1)}: {why}"
            for why, own in self.places.items()
            if own
        }
        return {
            "passed_over": list(said.values()),
            "lost": [text for why, text in said.items() if why in self.losses],
        }


@dataclass
class Sheet:
    sample: pl.DataFrame  # the first rows
    # all rows, a block at a time; the columns passed to it may come ready parsed as numbers
    blocks: Blocks
    unit: str = "line"  # what PLACE counts
    notes: Json = field(default_factory=dict)
    written: Sequence[str] = ()  # the header before it was cleaned
    omissions: Omissions = field(default_factory=lambda: Omissions("row"))
    # of its workbook, by name
    others: Mapping[str, Callable[[], "Sheet"]] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return [name for name in self.sample.columns if name != PLACE]

    @classmethod
    def of(
        cls,
        frame: pl.DataFrame,
        unit: str = "row",
        omissions: Omissions | None = None,
        **notes: object,
    ) -> "Sheet":
        if PLACE not in frame:
            frame = frame.with_row_index(PLACE, 1)
        return cls(
            frame.head(SAMPLE_ROWS),
            lambda _: iter([frame]),
            unit,
            notes,
            (),
            omissions or Omissions(unit),
        )


class Ambiguous(SensorgraphError):
    """This file alone does not show how to read it. Others of its kind may."""


class NoSuchColumn(SensorgraphError):
    """A setting names a column that this file lacks."""


class CellError(SensorgraphError):
    """A fault in one row of a column. The caller knows which line of the file that is."""

    def __init__(self, row: int, message: str) -> None:
        super().__init__(message)
        self.row = row


def reject(bad: pl.Series, cells: pl.Series, cause: str) -> None:
    """Stop at the first cell that is `bad`."""
    if bad.any():
        row = int(bad.arg_true()[0])
        cell = cells[row : row + 1].to_list()[0]
        raise CellError(
            row, f"column {cells.name!r}: {str('' if cell is None else cell)[:60]!r} {cause}"
        )


def check_size(columns: int, rows: int = 1) -> None:
    if columns > MAX_COLUMNS:
        raise SensorgraphError(
            f"{columns:,} columns are over the limit of {MAX_COLUMNS:,}. "
            "Put sensors in columns and times in rows, or split the sensors into several assets."
        )
    if columns * rows > MAX_CELLS:
        raise SensorgraphError(
            f"{rows:,} rows of {columns:,} columns are over the limit of {MAX_CELLS:,} cells. "
            "Export a shorter period, or a coarser step."
        )


def column_names(header: Sequence[object]) -> list[str]:
    """Make clean, distinct names.

    An empty header cell becomes `column_N`, and a second `name` is `name (2)`.
    """
    check_size(len(header))
    names = [" ".join(str(cell).replace("\ufeff", "").split()) for cell in header]
    if names == [str(index) for index in range(len(names))]:
        return numbered(len(names))
    tags = [name.rsplit("\\", 1)[-1] if name.startswith("\\\\") else name for name in names]
    if len(set(tags)) == len(set(names)):  # drop a historian's \\HOST\path\ prefix
        names = tags
    names = [
        f"column_{index}" if re.fullmatch(r"|Unnamed: \d+|__index_level_\d+__", name) else name
        for index, name in enumerate(names, 1)
    ]
    if len(names) >= 4 and len(names) % 2 == 0 and len({key(name) for name in names[::2]}) == 1:
        # a time column per tag
        names[::2] = [f"{name} {index}" for index, name in enumerate(names[::2], 1)]
    return _with_repeats_numbered(names)


def _with_repeats_numbered(names: list[str]) -> list[str]:
    taken, seen, distinct = set(map(key, names)), Counter[str](), []
    for name in names:
        seen[key(name)] += 1
        if seen[key(name)] > 1:
            numbers = count(seen[key(name)])
            name = next(
                other for number in numbers if key(other := f"{name} ({number})") not in taken
            )
            taken.add(key(name))
        distinct.append(name)
    return distinct


def column_named(wanted: str, names: Sequence[str], setting: str) -> str:
    for name in names:
        if key(name) == key(wanted):
            return name
    raise NoSuchColumn(
        f"there is no column {wanted!r}. Set `read.{setting}` to one of {listed(names)}."
    )


def numbered(columns: int) -> list[str]:
    check_size(columns)
    return [f"sensor_{number}" for number in range(1, columns + 1)]
