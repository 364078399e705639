"""Find the header and the first row of data among titles, preambles and units rows."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from statistics import median, mode

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.names import key
from sensorgraph.reading import words
from sensorgraph.reading.sheet import column_names, numbered

SEARCHED_ROWS = 100


@dataclass(frozen=True)
class Header:
    names: list[str]
    row: int | None  # counted from 0; None where the file has no header
    first_data: int


def find_header(rows: Sequence[Sequence[str]], given: int | None) -> Header:
    """Find a table's header and first row of data. `given` is the user's header row, counted from 1, or 0 for none."""
    rows = [[cell.strip() for cell in row] for row in rows]
    filled = [index for index, row in enumerate(rows) if any(row)]
    if not filled:
        raise SensorgraphError("the file is empty. Export it again.")
    if given and given - 1 not in filled:
        raise SensorgraphError(f"`read.header` is {given}, but that row is empty or past the first rows.")
    later = [rows[index] for index in filled[len(filled) // 2 :]]
    usual = median(map(_value_share, later))
    data = [index for index in filled if _is_data(rows[index], usual)]
    facts = _facts(rows, data, later)
    data = [index for index in data if index not in facts]
    width = mode(map(len, later))
    header = _guess(rows, filled, set(data), facts, width) if given is None else given - 1 if given else None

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
    above, below = (
        rows[index] if index in filled and index < first_data and index not in facts else []
        for index in (header - 1, header + 1)
    )
    return Header(column_names(_over_several_rows(above, rows[header], below)), header, first_data)


def _facts(rows: Sequence[Sequence[str]], data: list[int], later: Sequence[Sequence[str]]) -> set[int]:
    """Find a preamble's rows of numbers, such as `Samples 300 300`. They begin with a word, where the data does not."""

    def begins_with_a_word(row: Sequence[str]) -> bool:
        first = key(row[0])
        return first[:1].isalpha() and not (words.is_time(first) or first in words.STATES or words.STATUS.search(first))

    if 10 * sum(map(begins_with_a_word, later)) > len(later):
        return set()
    facts = list(takewhile(lambda index: begins_with_a_word(rows[index]), data))
    if len(facts) == len(data):
        return set()
    if words.is_time(rows[data[len(facts)]][0]):
        return set(facts)
    # Among numbers, a word may be the first row's status. A header after it shows that it is not.
    texts = [index for index in range(data[len(facts)]) if index not in facts and any(rows[index])]
    return {index for index in facts if index < max(texts, default=0)}


def _guess(rows: Sequence[Sequence[str]], filled: list[int], data: set[int], facts: set[int], width: int) -> int | None:
    used = max(sum(map(bool, rows[index])) for index in filled[len(filled) // 2 :])
    texts: list[int] = []
    timed: list[int] = []
    for index in filled[:SEARCHED_ROWS]:
        row = rows[index]
        cells = [cell for cell in row if cell]
        full = len(cells) >= 0.6 * used and len(row) >= min(width, used) - 1
        if full and any(words.names_time(key(cell)) for cell in cells) and not any(map(words.is_time, cells)):
            timed.append(index)
        elif _counts_columns(row):
            if index + 1 in data and not texts + timed and len(row) > 2:
                return index
        elif index in data and full and not cells[0].endswith(":"):
            break
        elif index not in data and index not in facts and (full or len(row) == width) and not _is_status(row):
            texts.append(index)
    # What follows the preamble's last fact comes before anything within it.
    last_fact = max(facts, default=-1)
    for after in (last_fact, -1):
        if named := [index for index in timed if index > after]:
            return max(named, key=lambda index: sum(map(bool, rows[index])))
        # Of several text rows the first of the fullest is the header: a title is shorter, and units come later.
        best = max((i for i in texts if i > after), key=lambda index: sum(map(bool, rows[index])), default=None)
        if best is not None and 2 * sum(map(bool, rows[best])) > used - 1 and not _heads_facts(timed, facts, best):
            return best
    return None


def _heads_facts(timed: list[int], facts: set[int], best: int) -> bool:
    """Return whether all between an earlier header and the row `best` only describes columns, as `Unit` does."""
    return bool(timed) and timed[0] < min(facts, default=0) < best


def _over_several_rows(above: Sequence[str], names: Sequence[str], below: Sequence[str]) -> list[str]:
    """Join a header with the rows around it.

    Names that repeat, or span several columns, are told apart by the row above or below.
    """
    above, below = ([*row, *[""] * len(names)][: len(names)] for row in (above, below))
    names = [name or (over if words.names_time(key(over)) else "") for name, over in zip(names, above)]
    spanned = [last if under else name for name, last, under in zip(names, _filled_in(names), below)]
    repeated = _repeated(spanned)
    if not repeated:
        return names
    grouped = [f"{group} {name}" if key(name) in repeated else name for group, name in zip(_filled_in(above), names)]
    if spanned == names and not _repeated(grouped):
        return grouped
    joined = [name if words.names_time(key(name)) else f"{name} {under}" for name, under in zip(spanned, below)]
    return joined if len(_repeated(joined)) < len(repeated) else names


def _filled_in(row: Sequence[str]) -> list[str]:
    """Repeat each merged cell, which is written in its first column only."""
    filled: list[str] = []
    for cell in row:
        filled.append(cell or (filled[-1] if filled else ""))
    return filled


def _repeated(names: Sequence[str]) -> set[str]:
    counts = Counter(map(key, names))
    return {name for name, count in counts.items() if count > 1 and name and not words.names_time(name)}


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
