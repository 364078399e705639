"""Read CSV and TSV."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from itertools import islice
from statistics import mode

import polars as pl

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.names import key
from sensorgraph.reading import words
from sensorgraph.reading.formats.encoding import Text
from sensorgraph.reading.formats.header import find_header
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.sheet import PLACE, SAMPLE_ROWS, Sheet

ONE_VALUE = re.compile(r"[-+]?(\d+,\d+|\d{1,3}(,\d{3})+(\.\d+)?|[\d.]+,\d+|\d[^\t;|,]*)")
Rows = list[tuple[int, list[str]]]  # each with the number of its last line


def read_delimited(text: Text, settings: ReadSettings) -> Sheet:
    head = text.head if text.whole else text.head[: text.head.rfind("\n") + 1]
    if not head and not text.whole:
        raise SensorgraphError("the first line is over the limit of 1 MiB. Are there too many columns?")
    declared = re.match(r'"?sep=(.)"?[^\S\n]*\n', head)
    separator = settings.separator or (declared[1] if declared else _guess_separator(head))
    if declared:
        head = "\n" + head[declared.end() :]
    rows = list(islice(split(head.rstrip("\x1a"), separator), SAMPLE_ROWS))
    header = find_header([[] if _is_comment(row) else row for _, row in rows], settings.header)
    skipped = rows[header.first_data - 1][0] if header.first_data else 0
    body = _Body(text, separator, header.names, skipped, settings.short_rows == "pad")
    notes = {
        "encoding": text.encoding,
        "separator": separator,
        "header": 0 if header.row is None else header.row + 1,
        "first_data_line": skipped + 1,
    }
    lines = [] if header.row is None else head.split("\n")[rows[header.row][0] - 1 :][:1]
    written = next(csv.reader(lines, delimiter=separator), [])
    return Sheet(body.frame(rows[header.first_data :], 0), body.blocks, "line", notes, written)


def split(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    if separator == " ":
        text = re.sub(r"(?m)^ +| +(?=\r?$)", "", text)
    reader = csv.reader(io.StringIO(text, newline="\n"), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, row
    except csv.Error as error:
        raise SensorgraphError(f"line {reader.line_num}: {error}. Look for a quote left open.") from None


def _is_comment(row: list[str]) -> bool:
    return bool(row) and row[0].startswith("#") and not any(row[1:])


def _guess_separator(head: str) -> str:
    unquoted = re.sub(r'"[^"]*"', "00000000", head)  # a quoted cell counts as a value
    lines = [line for line in unquoted.split("\n")[:200] if line.strip()]
    later = lines[len(lines) // 2 :]

    def regular_lines(separator: str) -> int:
        usual = mode(line.count(separator) for line in later)
        return sum(line.count(separator) == usual for line in lines)

    def in_values(separator: str) -> int:
        """Measure how much of the text it turns into numbers and times.

        A stray tab or a decimal comma yields little.
        """
        cells = (cell.strip() for line in later[:20] for cell in line.split(separator))
        return sum(len(cell) for cell in cells if ONE_VALUE.fullmatch(cell))

    # In a tie the comma loses, as it may be the decimal mark.
    if common := [mark for mark in "\t;|," if 2 * sum(mark in line for line in later) > len(later)]:
        regular = [mark for mark in common if regular_lines(mark) >= 0.9 * max(map(regular_lines, common))]
        return max(regular, key=lambda mark: (in_values(mark), regular_lines(mark))) if regular[1:] else regular[0]
    widths = Counter(len(line.split()) for line in later)
    return " " if len(widths) == 1 and min(widths) > 2 else ","


class _Body:
    def __init__(self, text: Text, separator: str, names: list[str], skipped: int, pad: bool) -> None:
        self.text, self.separator, self.names, self.skipped, self.pad = text, separator, names, skipped, pad
        # Rows may leave out the last columns if those have no name, or are for remarks.
        needed = (
            i for i, name in enumerate(names, 1) if name != f"column_{i}" and not words.REMARK.fullmatch(key(name))
        )
        self.needed = max(needed, default=1)

    def blocks(self, numeric: Collection[str]) -> Iterator[pl.DataFrame]:
        typed = {name: pl.Float64 if name in numeric else pl.String for name in self.names}
        line, blank = 0, b""
        for block in self.text.blocks():
            # Empty rows at the file's end are padding. Anywhere else one may be a step with no readings.
            block, blank = self._split_blank_end(blank + block)
            start = 0
            while line < self.skipped and (end := block.find(b"\n", start) + 1):
                start, line = end, line + 1
            if block := block[start:]:
                frame = self._fast(block, typed, line)
                if frame is None and numeric:
                    frame = self._fast(block, dict.fromkeys(self.names, pl.String), line)
                if frame is None:
                    yield self.frame(list(split(block.decode(), self.separator)), line)
                line += block.count(b"\n") if frame is None else len(frame)
                if frame is not None:
                    yield frame

    def _split_blank_end(self, block: bytes) -> tuple[bytes, bytes]:
        tail = block[-(1 << 20) :]
        end = block.find(b"\n", len(block) - len(tail) + len(tail.rstrip(f"{self.separator} \r\n".encode()))) + 1
        return (block[:end], block[end:]) if 0 < end < len(block) else (block, b"")

    def _fast(self, block: bytes, schema: Mapping[str, type[pl.DataType]], line: int) -> pl.DataFrame | None:
        """Parse a block with Polars, or return None unless every row is regular."""
        if self.separator == " " or not self.separator.isascii():
            return None
        if b'"' in block and re.search(b'(?m)(?:^|%b) +"' % re.escape(self.separator.encode()), block):
            return None
        try:
            frame = pl.read_csv(block, has_header=False, separator=self.separator, schema=schema)
        except pl.exceptions.PolarsError:
            return None
        # Polars pads a short row without a word, which would shift values into the wrong sensors.
        padded = frame[:, -1].has_nulls()
        if padded and block.count(self.separator.encode()) != len(frame) * (len(self.names) - 1):
            return None
        return frame.with_row_index(PLACE, line + 1)

    def _counts(self, row: list[str]) -> bool:
        return (any(map(str.strip, row)) or len(row) == len(self.names) > 1) and not _is_comment(row)

    def frame(self, rows: Rows, offset: int) -> pl.DataFrame:
        """Parse rows with care: pass over empty lines and comments, and name a ragged line."""
        width, kept, lines = len(self.names), [], []
        rows = [(line, row) for line, row in rows if self._counts(row)]
        for index, (line, row) in enumerate(rows):
            last = index == len(rows) - 1
            if last and len(row) == 1 < width and row[0][:1].isalpha() and " " in row[0]:
                continue  # a closing remark
            place = f"line {offset + line} has {len(row)} fields where the table has {width}."
            if any(map(str.strip, row[width:])):
                raise SensorgraphError(f"{place} Mend the line, or set `read.separator` or `read.header`.")
            if len(row) < self.needed and not self.pad:
                raise SensorgraphError(f"{place} {self._remedy([row for _, row in rows], last)}")
            kept.append([cell or None for cell in row[:width]] + [None] * (width - len(row)))
            lines.append(offset + line)
        frame = pl.DataFrame(kept, schema=dict.fromkeys(self.names, pl.String), orient="row")
        return frame.with_columns(pl.Series(PLACE, lines, pl.UInt32))

    def _remedy(self, rows: list[list[str]], is_last: bool) -> str:
        """Say what to do about a short line.

        Padding shifts values into the wrong sensors, unless it is the empty cells at the end that are left out.
        """
        whole = [row for row in rows if len(row) >= self.needed]
        if is_last:
            return "The file looks truncated: export it again, or delete the line."
        if not whole:
            return "So has every line near it. Mend the header, or set `read.header` or `read.separator`."
        if len(rows) - len(whole) > 2 and all(row[self.needed - 1].strip() for row in whole):
            return "Set `read.short_rows: pad` if the export leaves out empty cells at the end, or mend the lines."
        return "Mend the line."
