"""Find the header and the first row of data among titles, preambles and units rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median, mode

from sensorgraph.errors import SensorgraphError
from sensorgraph.reading import words
from sensorgraph.reading.readings import key
from sensorgraph.reading.sheet import column_names, numbered

SEARCHED_ROWS = 100


@dataclass(frozen=True)
class Header:
    names: list[str]
    row: int | None  # counted from 0; None where the file has no header
    first_data: int


def find_header(rows: Sequence[Sequence[str]], given: int | None) -> Header:
    """`given` is the user's header row, counted from 1, or 0 for none."""
    rows = [[cell.strip() for cell in row] for row in rows]
    filled = [index for index, row in enumerate(rows) if any(row)]
    if not filled:
        raise SensorgraphError("the file is empty. Export it again.")
    if given and given - 1 not in filled:
        raise SensorgraphError(f"`read.header` is {given}, but that row is empty or past the first rows.")
    later = [rows[index] for index in filled[len(filled) // 2 :]]
    usual = median(map(_value_share, later))
    data = [index for index in filled if _is_data(rows[index], usual)]
    width = mode(map(len, later))
    header = _guess(rows, filled, set(data), width) if given is None else given - 1 if given else None

    if header is None:
        first = next((i for i in data if len(rows[i]) >= width), filled[0])
        names = numbered(len(rows[first]))
        if not any(rows[index][-1] for index in filled):  # every line ends in a separator
            names[-1] = f"column_{len(names)}"
        return Header(names, None, first)
    first_data = next((index for index in data if index > header), None)
    if first_data is None:
        raise SensorgraphError("there is a header but no rows of numbers. Export the file again with data.")
    # A row of statuses is a reading; only what looks like units or descriptions is passed over.
    first_data = next((i for i in filled if header < i < first_data and _is_status(rows[i])), first_data)
    return Header(column_names(rows[header]), header, first_data)


def _guess(rows: Sequence[Sequence[str]], filled: list[int], data: set[int], width: int) -> int | None:
    used = max(sum(map(bool, rows[index])) for index in filled[len(filled) // 2 :])
    texts: list[int] = []
    for index in filled[:SEARCHED_ROWS]:
        row = rows[index]
        cells = [cell for cell in row if cell]
        full = len(cells) >= 0.6 * used and len(row) >= min(width, used) - 1
        if full and any(words.names_time(key(cell)) for cell in cells) and not any(map(words.is_time, cells)):
            return index
        if _counts_columns(row):
            if index + 1 in data and not texts and len(row) > 2:
                return index
        elif index in data and full and not cells[0].endswith(":"):
            break
        elif index not in data and (full or len(row) == width) and not _is_status(row):
            texts.append(index)
    # Of several text rows the first of the fullest is the header: a title is shorter, and units come later.
    best = max(texts, key=lambda index: sum(map(bool, rows[index])), default=None)
    return best if best is not None and 2 * sum(map(bool, rows[best])) > used - 1 else None


def _value_share(row: Sequence[str]) -> float:
    cells = [cell for cell in row if cell]
    return sum(bool(words.NUMBER.fullmatch(cell)) or key(cell) in words.STATES for cell in cells) / len(cells)


def _is_data(row: Sequence[str], usual: float) -> bool:
    share = _value_share(row)
    return any(map(words.is_time, row)) or (share > 0 and share >= usual / 2)


def _is_status(row: Sequence[str]) -> bool:
    cells = [key(cell) for cell in row if cell.strip("-")]
    return bool(cells) and all(words.STATUS.search(cell) or words.NUMBER.fullmatch(cell) for cell in cells)


def _counts_columns(row: Sequence[str]) -> bool:
    cells = [cell for cell in row if cell]
    return len(cells) > 2 and any(cells == [str(n) for n in range(s, s + len(cells))] for s in (0, 1))
