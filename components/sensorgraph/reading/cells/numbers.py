"""Parse cells as numbers.

A status becomes a missing value, and any other word the code of a state. Both are counted.
"""

import math
from collections import Counter, defaultdict

import polars as pl

from sensorgraph.core.names import key
from sensorgraph.core.states import MOST_STATES, code_of
from sensorgraph.reading import words
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.sheet import reject

GROUPING = "['\u2019\u00a0\u202f ]"
WITH_UNIT = r"^([-+]?[\d.,]*\d)\s*([%°\p{L}--[eE]][%°\p{L}\d/]{0,7})$"
LONGEST_WORD = 60
# distinct words kept per sensor, so that free text cannot fill the memory
MOST_WORDS = 2 * MOST_STATES


def _only_decimal(mark: str, other: str) -> str:
    """Return a pattern for numbers in which `mark` cannot be a thousands separator."""
    by_fraction = rf"\d*[{mark}](\d{{1,2}}|\d{{4,}}|\d+[eE][-+]?\d+)"
    by_whole_part = rf"(0|\d{{4,}}|\d[\d{other}]*[{other}]\d{{3}})[{mark}]\d+"
    return rf"^[-+]?({by_fraction}|{by_whole_part})$"


EVIDENCE = {".": _only_decimal(".", ","), ",": _only_decimal(",", ".")}


class Numbers:
    """Parses the value columns of one file, all with the same decimal mark."""

    def __init__(self, settings: ReadSettings, sample: pl.DataFrame, separator: str | None) -> None:
        self.on_change = bool(settings.on_change)
        self.states = words.STATES | {key(word): value for word, value in settings.states.items()}
        self.missing_values = settings.missing_values
        self.words: dict[str, Counter[str]] = defaultdict(Counter)
        # each sensor's words that may be states
        self.codes: dict[str, dict[str, float]] = defaultdict(dict)
        self.units: dict[str, str] = {}
        texts = [column for column in sample if column.dtype == pl.String]
        self.decimal = settings.decimal or (
            _decimal_mark(pl.concat(texts), separator) if texts else None
        )

    def plain(self, sample: pl.Series) -> bool:
        """Return whether Polars can be left to parse this column."""
        if self.decimal == "," or sample.dtype != pl.String:
            return False
        return (
            sample.str.strip_chars_start().cast(pl.Float64, strict=False).null_count()
            == sample.null_count()
        )

    def parse(self, cells: pl.Series, owners: pl.Series | None = None) -> pl.Series:
        """Parse cells: null where one is empty, and NaN where it is a status.

        `owners` names each cell's sensor.
        """
        if cells.dtype.is_numeric() or cells.dtype in (pl.Boolean, pl.Null):
            numbers = cells.cast(pl.Float64)
        elif cells.dtype.is_nested() or cells.dtype in (pl.Object, pl.Binary):
            reject(
                cells.is_not_null(),
                cells,
                "is not a single value. Add the column to `read.ignore`.",
            )
            numbers = pl.repeat(None, len(cells), dtype=pl.Float64, eager=True)
        else:
            empty = ["", *words.NOTHING_NEW] if self.on_change else [""]
            numbers = self._from_text(
                cells.cast(pl.String).str.strip_chars().replace(empty, None), owners
            )
        if self.missing_values:
            # In float32, as a logger that writes -999.9 may have stored it so.
            codes = pl.Series(self.missing_values, dtype=pl.Float32).implode()
            numbers = numbers.set(
                numbers.cast(pl.Float32).is_in(codes).fill_null(False), float("nan")
            )
        return numbers

    def _from_text(self, cells: pl.Series, owners: pl.Series | None) -> pl.Series:
        text = cells
        if self.decimal == ",":  # a cell with a point is left to the careful path
            text = cells.str.replace(".", "!", literal=True).str.replace(",", ".", literal=True)
        numbers = text.cast(pl.Float64, strict=False)
        odd = numbers.is_null() & cells.is_not_null()
        if not odd.any():
            return numbers
        rest = cells.set(~odd, None).str.normalize("NFKC").str.replace("\u2212", "-")
        owners = pl.repeat(cells.name, len(cells), eager=True) if owners is None else owners
        # or else all are words, and the slow patterns can be spared
        if rest.str.contains(r"^[^a-zA-Z]").any():
            numbers = numbers.fill_null(self._formatted(self._without_unit(rest, owners)))
        is_word = odd & numbers.is_null()
        return (
            numbers.fill_null(self._from_words(cells.set(~is_word, None), owners))
            if is_word.any()
            else numbers
        )

    def _from_words(self, cells: pl.Series, owners: pl.Series) -> pl.Series:
        cells = cells.str.head(LONGEST_WORD)
        found = pl.DataFrame({"owner": owners, "word": cells}).drop_nulls("word")
        codes = {}
        for owner, word, count in (
            found.group_by("owner", "word", maintain_order=True).len().iter_rows()
        ):
            plain = key(word)
            codes[word] = self.states.get(
                plain, float("nan") if words.STATUS.search(plain) else code_of(plain)
            )
            if not math.isnan(codes[word]) and len(self.codes[owner]) < MOST_WORDS:
                self.codes[owner][word] = codes[word]
            if plain not in self.states:
                counts = self.words[owner]
                counts[word if word in counts or len(counts) < MOST_WORDS else "(other words)"] += (
                    count
                )
        return cells.replace_strict(codes, default=None, return_dtype=pl.Float64)

    def _without_unit(self, cells: pl.Series, owners: pl.Series) -> pl.Series:
        unit = cells.str.extract(WITH_UNIT, 2)
        pairs = (
            pl.DataFrame({"owner": owners, "unit": unit}).drop_nulls().unique(maintain_order=True)
        )
        for owner, name in pairs.iter_rows():
            if self.units.setdefault(owner, name) != name:
                cause = (
                    f"is not in {self.units[owner]} like earlier rows. Export unformatted values."
                )
                reject((owners == owner) & (unit == name), cells, cause)
        return cells.str.extract(WITH_UNIT, 1).zip_with(unit.is_not_null(), cells)

    def _formatted(self, cells: pl.Series) -> pl.Series:
        """Parse numbers with thousands separators, or with the sign behind or as brackets."""
        text = cells.str.replace(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", "-$1$2")
        text = text.str.replace_all(rf"{GROUPING}(\d{{3}})", "$1")
        numeric = text.str.contains(r"^[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?$")
        if self.decimal is None:
            cause = (
                "could have a decimal comma or a thousands separator. "
                "Set `read.decimal` to ',' or '.'."
            )
            reject(numeric & text.str.contains(",", literal=True), cells, cause)
        mark, group = (",", ".") if self.decimal == "," else (".", ",")
        fits = text.str.contains(
            rf"^[-+]?(\d*|[1-9]\d{{0,2}}([{group}]\d{{2,3}})*[{group}]\d{{3}})([{mark}]\d*)?([eE][-+]?\d+)?$"
        )
        reject(
            numeric & ~fits,
            cells,
            f"is no number with {mark!r} as decimal mark. Mend it, or set `read.decimal`.",
        )
        return (
            text.str.replace_all(group, "", literal=True)
            .str.replace(",", ".")
            .cast(pl.Float64, strict=False)
            .set(~numeric.fill_null(False), None)
        )


def _decimal_mark(cells: pl.Series, separator: str | None) -> str | None:
    cells = cells.str.strip_chars().str.replace(WITH_UNIT, "$1").str.replace_all(GROUPING, "")
    votes = {mark: int(cells.str.contains(pattern).sum()) for mark, pattern in EVIDENCE.items()}
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    return "," if separator == ";" and cells.str.contains(r"^[-+]?\d+,\d{3}$").any() else None
