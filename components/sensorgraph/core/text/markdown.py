"""Write Markdown in which users' text stays text."""

import re
from collections.abc import Iterable, Sequence


def literal(text: str) -> str:
    """Escape text. Sensors' names must not become markup, nor mention anybody in a pull request."""
    escaped = re.sub(
        r"[\\`*\[\]<>&#|!~$]|(?<![^\W_])_|_(?![^\W_])", lambda mark: f"&#{ord(mark[0])};", text
    )
    return " ".join(escaped.splitlines()).replace("@", "@&#8203;")


def table(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [map(literal, heads), ["---"] * len(heads), *(map(literal, row) for row in rows)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)
