"""Read CSV and TSV."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from itertools import groupby, islice, tee
from statistics import mode

import polars as pl

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.names import key
from sensorgraph.reading import words
from sensorgraph.reading.formats.encoding import Text
from sensorgraph.reading.formats.header import find_header
from sensorgraph.reading.formats.table_finder import Table, find_table, shape_of
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.sheet import PLACE, SAMPLE_ROWS, Omissions, Sheet

ONE_VALUE = re.compile(r"[-+]?(\d+,\d+|\d{1,3}(,\d{3})+(\.\d+)?|[\d.]+,\d+|\d[^\t;|,]*)")
LONGEST_FOOTER = 1 << 20  # bytes
Rows = list[tuple[int, list[str]]]  # each with the number of its last line


def read_delimited(text: Text, settings: ReadSettings) -> Sheet:
    head = text.head if text.whole else text.head[: text.head.rfind("\n") + 1]
    if not head and not text.whole:
        raise SensorgraphError(
            "the first line is over the limit of 1 MiB. Are there too many columns?"
        )
    declared = re.match(r'"?sep=(.)"?[^\S\n]*\n', head)
    separator = settings.separator or (declared[1] if declared else _guess_separator(head))
    head = "\n" + head[declared.end() :] if declared else head
    searched, kept = tee(split(head.rstrip("\x1a"), separator))
    table = find_table((row for _, row in searched), settings.header)
    rows = list(islice(kept, table.start + SAMPLE_ROWS))
    header = find_header(table, settings.header, rows[table.start][1])
    skipped = rows[header.start - 1][0] if header.start else 0
    body = _Body(text, separator, table, header.names, skipped, settings.short_rows == "pad")
    table.account_for(header.other_lines, 1, body.omissions, is_footer=False)
    notes = {
        "encoding": text.encoding,
        "separator": separator,
        "header": 0 if header.row is None else header.row + 1,
        "first_data_line": skipped + 1,
    }
    lines = [] if header.row is None else head.split("\n")[rows[header.row][0] - 1 :][:1]
    written = next(csv.reader(lines, delimiter=separator), [])
    sample = rows[
        header.start : len(rows)
        - len(table.footer_of(row for _, row in reversed(rows[header.start :])))
    ]
    return Sheet(body.frame(sample, 0), body.blocks, "line", notes, written, body.omissions)


def split(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    if separator == " ":
        text = re.sub(r"(?m)^ *# +(?=\S+ +\S)|^ +|(?<! ) +(?=\r?$)", "", text)
    reader = csv.reader(io.StringIO(text, newline="\n"), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, row
    except csv.Error as error:
        raise SensorgraphError(
            f"line {reader.line_num}: {error}. Look for a quote left open."
        ) from None


def _likely_rows(head: str) -> list[str]:
    """Return some lines of the run that is richest in numbers, before it is known how to split
    them.
    """
    unquoted = re.sub(
        r'"[^"]*"', lambda cell: "00000000" if words.DIGITS.search(cell[0]) else "text", head
    )
    lines = [
        (len(words.DIGITS.findall(line[:1000])), line)
        for line in unquoted.split("\n")
        if line.strip()
    ]
    runs = [
        list(run)[:200]
        for has_digits, run in groupby(lines, lambda entry: entry[0] > 0)
        if has_digits
    ]
    run = max(runs, key=lambda run: sum(numbers**2 for numbers, _ in run), default=lines[:200])
    many = sorted(numbers for numbers, _ in run)[-1 - len(run) // 10] if run else 0
    return [line for numbers, line in run if 2 * numbers >= many]


def _guess_separator(head: str) -> str:
    lines = _likely_rows(head)
    later = lines[len(lines) // 2 :]

    def regular_lines(separator: str) -> int:
        usual = mode(line.count(separator) for line in later)
        return sum(line.count(separator) == usual for line in lines)

    def in_values(separator: str) -> int:
        """Measure how much text it turns into numbers and times.

        A stray tab or a decimal comma yields little.
        """
        cells = (cell.strip() for line in later[:20] for cell in line.split(separator))
        return sum(len(cell) for cell in cells if ONE_VALUE.fullmatch(cell))

    # In a tie the comma loses, as it may be the decimal mark.
    if common := [mark for mark in "\t;|," if 2 * sum(mark in line for line in later) > len(later)]:
        regular = [
            mark for mark in common if regular_lines(mark) >= 0.9 * max(map(regular_lines, common))
        ]
        return (
            max(regular, key=lambda mark: (in_values(mark), regular_lines(mark)))
            if regular[1:]
            else regular[0]
        )
    width, count = (Counter(len(line.split()) for line in later).most_common(1) or [(0, 0)])[0]
    return " " if width > 2 and count >= 0.8 * len(later) else ","


class _Body:
    def __init__(
        self, text: Text, separator: str, table: Table, names: list[str], skipped: int, pad: bool
    ) -> None:
        self.text = text
        self.separator = separator
        self.table = table
        self.omissions = Omissions("line")
        self.names, self.skipped, self.pad = names, skipped, pad
        # Rows may leave out the last columns if those have no name, or are for remarks.
        needed = (
            i
            for i, name in enumerate(names, 1)
            if name != f"column_{i}" and not words.REMARK.fullmatch(key(name))
        )
        self.needed = max(needed, default=1)

    def blocks(self, numeric: Collection[str]) -> Iterator[pl.DataFrame]:
        typed = {name: pl.Float64 if name in numeric else pl.String for name in self.names}
        line, rest = 0, b""
        for block in self.text.blocks():
            block, start = rest + block, 0
            while line < self.skipped and (end := block.find(b"\n", start) + 1):
                start, line = end, line + 1
            block, rest = self._split_off_footer(block[start:])  # it is one only if nothing follows
            if block:
                frame = self._fast(block, typed, line)
                if frame is None and numeric:
                    frame = self._fast(block, dict.fromkeys(self.names, pl.String), line)
                yield (
                    self.frame(list(split(block.decode(), self.separator)), line)
                    if frame is None
                    else frame
                )
                line += block.count(b"\n")
        self.table.account_for(
            list(map(self._cells, rest.splitlines())), line + 1, self.omissions, is_footer=True
        )

    def _cells(self, line: bytes) -> list[str]:
        return next(
            split(line.decode(errors="replace").replace("\r", ""), self.separator), (0, [])
        )[1]

    def _split_off_footer(self, block: bytes) -> tuple[bytes, bytes]:
        lines = io.BytesIO(block[-LONGEST_FOOTER:]).readlines()[len(block) > LONGEST_FOOTER :]
        footer = self.table.footer_of(map(self._cells, reversed(lines)))
        end = len(block) - sum(map(len, lines[len(lines) - len(footer) :]))
        is_within_quotes = any(map(any, footer)) and block.count(b'"', 0, end) % 2
        is_cut_off = (
            re.fullmatch(rb"[^\n]*\d[^\n]*", block[end:])
            and len(footer[0]) < self.needed
            and not re.search(rb"[a-zA-Z] ", block[end:])
        )
        return (block, b"") if is_within_quotes or is_cut_off else (block[:end], block[end:])

    def _fast(
        self, block: bytes, schema: Mapping[str, type[pl.DataType]], line: int
    ) -> pl.DataFrame | None:
        """Parse a block with Polars, or return None unless every row is regular."""
        if self.separator == " " or not self.separator.isascii():
            return None
        if b'"' in block and re.search(
            b'(?m)(?:^|%b) +"' % re.escape(self.separator.encode()), block
        ):
            return None
        try:
            frame = pl.read_csv(block, has_header=False, separator=self.separator, schema=schema)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
            # it panics on a quote left open
            return None
        # Polars pads a short row without a word, which would shift values into the wrong sensors.
        padded = frame[:, -1].has_nulls()
        if padded and block.count(self.separator.encode()) != len(frame) * (len(self.names) - 1):
            return None
        return self.table.without_interruptions(
            frame.with_row_index(PLACE, line + 1), self.omissions
        )

    def frame(self, rows: Rows, offset: int) -> pl.DataFrame:
        """Parse rows with care: pass over empty lines and comments, and name a ragged line."""
        width, kept, lines = len(self.names), [], []
        for index, (line, row) in enumerate(rows):
            if len(row) != width or not any(row[1:]):
                if (
                    not shape_of(row)
                    and (len(row) != width or width == 1 or any(row))
                    and not "".join(row[1:]).strip()
                ):
                    self.omissions.add([offset + line] * any(map(str.strip, row)), "a comment")
                    continue
                if len(row) != width and self.table.is_interruption(
                    row, offset + line, self.omissions
                ):
                    continue
            place = f"line {offset + line} has {len(row)} fields where the table has {width}."
            if any(map(str.strip, row[width:])):
                raise SensorgraphError(
                    f"{place} Mend the line, or set `read.separator` or `read.header`."
                )
            if len(row) < self.needed and not self.pad:
                remedy = self._remedy([row for _, row in rows if any(row)], index == len(rows) - 1)
                raise SensorgraphError(f"{place} {remedy}")
            kept.append([cell or None for cell in row[:width]] + [None] * (width - len(row)))
            lines.append(offset + line)
        frame = pl.DataFrame(kept, schema=dict.fromkeys(self.names, pl.String), orient="row")
        frame = frame.insert_column(0, pl.Series(PLACE, lines, pl.UInt32))
        return self.table.without_interruptions(frame, self.omissions)

    def _remedy(self, rows: list[list[str]], is_last: bool) -> str:
        """Say what to do about a short line.

        Padding shifts values into the wrong sensors, unless it is the empty cells at the end that
        are left out.
        """
        whole = [row for row in rows if len(row) >= self.needed]
        if is_last:
            return "The file looks truncated: export it again, or delete the line."
        if not whole:
            return (
                "So has every line near it. Mend the header, or set `read.header` or "
                "`read.separator`."
            )
        if len(rows) - len(whole) > 2 and all(row[self.needed - 1].strip() for row in whole):
            return (
                "Set `read.short_rows: pad` if the export leaves out empty cells at the end, or "
                "mend the lines."
            )
        return "Mend the line."
