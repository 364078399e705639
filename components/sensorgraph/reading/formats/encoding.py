"""Decode bytes into blocks of whole UTF-8 lines, whatever the compression, encoding and line
ends.
"""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.reading.sheet import MAX_BYTES

BLOCK = 32 << 20
MAX_DOCUMENT = 512 << 20
# that it may expand to. It is less than a block, so a gzip is refused before any is parsed
ANY_FILE = 30 << 20
MAX_RATIO = 500  # sensor data shrinks about tenfold; far more than that is padding
MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
CONTROL = re.compile(rb"[\0-\x08\x0b\x0e-\x19\x1b-\x1f]")


def check_expansion(
    expanded: float, stored: int, remedy: str = "Split the export into several files."
) -> None:
    if expanded > min(MAX_BYTES, max(ANY_FILE, MAX_RATIO * stored)):
        raise SensorgraphError(
            f"its decompressed size is over the limit of {MAX_BYTES >> 30} GiB, or of {MAX_RATIO} "
            f"times its stored size. {remedy}"
        )


class Text:
    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path = path
        self.max_line = 8 << 20
        with path.open("rb") as stream:
            self.zipped = stream.read(2) == b"\x1f\x8b"
        head = next(self._bytes(1 << 20), b"")
        self.encoding = encoding or _guess(head)
        self.guessed = encoding is None
        self.head = (
            codecs.getincrementaldecoder(self.encoding)("replace").decode(head).lstrip("\ufeff")
        )
        self.whole = len(head) < 1 << 20
        self.head = _without_padding(self.head.encode(errors="replace")).decode()
        self.old_mac = "\r" in self.head and "\n" not in self.head
        self.head = self.head.replace("\r\n", "\n").replace("\r", "\n" if self.old_mac else "")

    def blocks(self) -> Iterator[bytes]:
        """Yield blocks that end at a line end outside quotes, except perhaps the last."""
        decoder = codecs.getincrementaldecoder(self.encoding)()
        rest, first = b"", True
        for raw in self._bytes(BLOCK):
            if not (self.encoding == "utf-8" and raw.isascii()):
                raw = self._decode(decoder, raw).encode()
            block = rest + (raw.replace(b"\r", b"\n") if self.old_mac else raw)
            if first:
                block, first = block.removeprefix(codecs.BOM_UTF8), False
            end = block.rfind(b"\n") + 1
            if len(raw) >= BLOCK // 4 and b'"' in block and block.count(b'"', 0, end) % 2:
                end = block.rfind(b"\n", 0, block.rfind(b'"', 0, end)) + 1
            rest = block[end:]
            if len(rest) > self.max_line:
                raise SensorgraphError(
                    f"a line is over the limit of {self.max_line >> 20} MiB. Is this a table?"
                )
            if end:
                yield _without_padding(block[:end]) if b"\0" in block else block[:end]
        if rest := _without_padding(rest).rstrip(b"\x1a"):
            yield rest

    def document(self) -> str:
        """Return the whole text, for the formats that are parsed at once."""
        self.max_line, content = MAX_DOCUMENT, bytearray()
        for block in self.blocks():
            content += block
            if len(content) > MAX_DOCUMENT:
                raise SensorgraphError(
                    f"it is over this format's limit of {MAX_DOCUMENT >> 20} MiB. Split it."
                )
        return content.decode()

    def _decode(self, decoder: codecs.IncrementalDecoder, raw: bytes) -> str:
        try:
            return decoder.decode(raw)
        except UnicodeError:
            if self.guessed and self.encoding == "utf-8" and self.head.isascii():
                # a status word far down an otherwise plain file
                return raw.decode("cp1252", "replace")
            raise SensorgraphError(
                f"the text is not valid {self.encoding}. Set `read.encoding`."
            ) from None

    def _bytes(self, size: int) -> Iterator[bytes]:
        try:
            with (
                self.path.open("rb") as stored,
                gzip.open(stored) if self.zipped else stored as stream,
            ):
                while raw := stream.read(size):
                    check_expansion(stream.tell(), stored.tell())
                    yield raw
        except (EOFError, gzip.BadGzipFile, zlib.error):
            raise SensorgraphError(
                "the gzip file is truncated or damaged. Copy it again."
            ) from None


def _without_padding(text: bytes) -> bytes:
    """Take off the NUL bytes with which a logger pads a line.

    Within one, they stand where readings were lost.
    """
    text = re.sub(rb"(?m)^\0+|(?<!\0)\0+(?=\r?$)", b"", text)
    if found := CONTROL.search(text):
        line = text.count(b"\n", 0, found.start()) + 1
        byte = "NUL" if found[0] == b"\0" else f"0x{found[0].hex()}"
        raise SensorgraphError(
            f"this is a binary file, or damaged text: line {line} has a {byte} byte. "
            "Export it as CSV, Parquet or xlsx, or set `read.encoding`."
        )
    return text


def _guess(head: bytes) -> str:
    for mark, encoding in MARKS:
        if head.startswith(mark):
            return encoding
    for offset, encoding in enumerate(["utf-16-be", "utf-16-le"]):
        if head[offset:400:2].count(0) > 0.35 * len(head[:400]) and b"\0\0\0" not in head[:400]:
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeError:
        # Western text has an accent here and there. Runs of high bytes are another script, or
        # damaged UTF-8.
        if (
            re.search(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]|[\x81\x8d\x8f\x90\x9d]", head)
            and b"\0" not in head
        ):
            raise SensorgraphError(
                "it is not UTF-8 or Western text. "
                "If it is a table, set `read.encoding`, such as cp1251, gbk or cp932."
            ) from None
        return "cp1252"
    return "utf-8"
