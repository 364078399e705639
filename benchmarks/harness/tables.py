"""Markdown tables, for the terminal and for the manual."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Table:
    name: str  # by which the manual places it
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def to_markdown(self, aligned: bool = False) -> str:
        """Write the table. If it is `aligned`, its cells are padded to be read as plain text."""
        widths = [
            max(map(len, column)) if aligned else 0
            for column in zip(self.header, *self.rows, strict=True)
        ]
        rule = ["-" * max(width, 3) for width in widths]
        return "\n".join(
            "| " + " | ".join(cell.ljust(width) for cell, width in zip(row, widths)) + " |"
            for row in (self.header, rule, *self.rows)
        )


def rounded(value: float) -> str:
    """Format a timing. Small values get two significant digits, and larger ones no decimals."""
    return f"{value:.2g}" if value < 10 else f"{value:,.0f}"


def write_into(page: Path, tables: Sequence[Table], caption: str) -> None:
    """Replace each table in a page, where it stands between `<!-- NAME -->` and `<!-- end -->`."""
    text = page.read_text(encoding="utf-8")
    for table in tables:
        place = re.search(rf"<!-- {re.escape(table.name)} -->\n(.*?)<!-- end -->", text, re.DOTALL)
        if place is None:
            raise SystemExit(f"{page} has no place for the table {table.name!r}.")
        block = f"{table.to_markdown()}\n\n*{caption}*\n"
        text = text[: place.start(1)] + block + text[place.end(1) :]
    page.write_text(text, encoding="utf-8")
