"""Options that commands share, and plain output in which users' text stays text."""

import json
import re
import sys
from collections.abc import Iterable, Sequence
from typing import Annotated, Any

import typer

from sensorgraph.core.errors import SensorgraphError

Asset = Annotated[str | None, typer.Option(help="The asset, if the workspace has several.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Reading = Annotated[
    list[str] | None,
    typer.Option("--read", metavar="KEY=VALUE", help="A read setting, such as day_first=true."),
]


def read_options(pairs: list[str] | None) -> dict[str, Any]:
    import yaml

    options = {}
    for pair in pairs or ():
        name, equals, value = pair.partition("=")
        if not equals:
            raise SensorgraphError(f"--read {pair}: write it as KEY=VALUE.")
        try:
            options[name.removeprefix("read.")] = (
                yaml.safe_load(value) if value[:1] in ("[", "{") else value.replace("\\t", "\t")
            )
        except yaml.YAMLError:
            raise SensorgraphError(
                f"--read {pair}: write a list as [a, b], and a mapping as {{a: 1}}."
            ) from None
    return options


def printable(text: str) -> str:
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)


def say(text: str = "") -> None:
    print(printable(text), flush=True)


def show_json(content: object) -> None:
    print(json.dumps(content, indent=1, allow_nan=False))


def show_table(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(*heads, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*(Text(printable("" if cell is None else str(cell))) for cell in row))
    Console(width=None if sys.stdout.isatty() else 200).print(table)
