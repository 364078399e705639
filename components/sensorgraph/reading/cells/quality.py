"""Interpret a record's quality, given as a flag, a word or an OPC code."""

from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise

import polars as pl

from sensorgraph.core.names import key
from sensorgraph.reading import words
from sensorgraph.reading.cells.column_types import as_text, holds_text, numbers_in
from sensorgraph.reading.sheet import Ambiguous

OPC_GOOD = 192  # and up to 255, in OPC DA. Profibus sets only the highest bit.
UA_DOUBTFUL = 1 << 30  # OPC UA: uncertain from here, then bad
NARROW = 10  # columns; in a wider table, a quality must be named as one
FLAGS = {"true": "1", "yes": "1", "false": "0", "no": "0"}


def find_quality(sample: pl.DataFrame, names: Sequence[str]) -> str | None:
    for pattern in (
        words.QUALITY,
        words.TRUE_IS_GOOD,
        words.TRUE_IS_BAD,
        words.MAYBE_QUALITY,
        words.STATUS_WITHIN,
    ):
        for name in [
            name for name in names if pattern.fullmatch(key(name)) and _holds_codes(sample[name])
        ]:
            # Beside several values, a status is more often the machine's.
            is_doubtful = key(name) == "status" or pattern is words.STATUS_WITHIN
            is_beside_one = any(
                words.MAYBE_VALUE.fullmatch(key(other)) for other in names if other != name
            )
            if not is_doubtful or is_beside_one or _says_good(sample[name]):
                return name
    few = names if len(names) <= NARROW else []
    return next(
        (
            name
            for name in few
            if not words.MAYBE_VALUE.fullmatch(key(name)) and _says_good(sample[name])
        ),
        None,
    )


def own_qualities(
    sample: pl.DataFrame, candidates: Sequence[str], names: Sequence[str]
) -> dict[str, str]:
    """Find the columns of a wide table that give the quality of the one before them, such as `Flow
    status`.
    """
    return {
        before: name
        for before, name in pairwise(names)
        if name in candidates
        and words.STATUS_WITHIN.fullmatch(key(name))
        and not words.STATUS_WITHIN.fullmatch(key(before))
        if key(name).startswith(key(before).removesuffix("value")) and _says_good(sample[name])
    }


def _holds_codes(cells: pl.Series) -> bool:
    return bool((numbers_in(cells) % 1 == 0).all())


def _says_good(cells: pl.Series) -> bool:
    if not (cells.dtype.is_integer() or cells.dtype == pl.String):
        return False
    good = f"^(?:{words.GOOD.pattern})$" if holds_text(cells) else f"^{OPC_GOOD}$"
    return 2 * as_text(cells).str.to_lowercase().str.contains(good).sum() > len(cells)


def plain_code(cell: str) -> str:
    """Normalise a quality code: `0xC0` and `192.0` are `192`, and `True` is `1`."""
    word = key(cell)
    try:
        return f"{int(word, 16) if word.startswith('0x') else float(word.replace(',', '.')):.12g}"
    except ValueError:
        return FLAGS.get(word, word)


def good_codes(cells: pl.Series) -> list[str]:
    """Decide which of 0 and 1 is good in this column, if either is.

    Other codes and words speak for themselves.
    """
    counts: dict[str, int] = {}
    for cell, count in as_text(cells).value_counts(name="\0count").iter_rows():
        counts[plain_code(cell)] = counts.get(plain_code(cell), 0) + count
    good = _good_flags(
        key(cells.name), counts, as_text(cells).str.contains(r"(?i)^(true|yes)$").any()
    )
    if not any(_is_good(code, good) for code in counts):
        raise Ambiguous(
            f"{cells.name!r} marks no row as good. Name its good codes in `read.good_quality`, "
            "or add it to `read.ignore` if it is no quality."
        )
    return good


def _good_flags(name: str, counts: Mapping[str, int], says_true: bool) -> list[str]:
    if words.TRUE_IS_BAD.fullmatch(name):
        return ["0"]
    if words.TRUE_IS_GOOD.fullmatch(name) or (says_true and "flag" not in name):
        return ["1"]
    # 0 is bad in OPC DA, but good in OPC UA
    if any(code and _is_good(code, ()) for code in counts):
        return []
    return ["1"] if counts.get("1", 0) > counts.get("0", 0) else ["0"]


def _is_good(code: str, good: Collection[str]) -> bool:
    if code in good or not code or words.GOOD.fullmatch(code) or words.OVER_A_LIMIT.fullmatch(code):
        return True
    if not code.isdecimal() or int(code) >= UA_DOUBTFUL:
        return False
    return int(code) >= 1 << 10 if "0" in good else int(code) & 0xFF >= 128


def are_bad(cells: pl.Series, good: Collection[str]) -> pl.Series:
    text, codes = as_text(cells), set(map(plain_code, good))
    return text.is_in([cell for cell in text.unique() if not _is_good(plain_code(cell), codes)])
