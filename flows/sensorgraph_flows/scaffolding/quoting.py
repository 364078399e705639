"""Make params.yaml read alike to us and to DVC, which follows YAML 1.2 and cannot hold a date."""

import logging
import re
from collections.abc import Iterator
from pathlib import Path

import yaml

from sensorgraph.core.storage import write_text

log = logging.getLogger("sensorgraph")

TEXT, DATE = "tag:yaml.org,2002:str", "tag:yaml.org,2002:timestamp"
NUMBER_TO_DVC = re.compile(r"[-+]?(\d[\d_]*\.?[\d_]*|\.[\d_]+)([eE][-+]?\d+)?|[-+]?0o[0-7_]+")


def quoted(text: str) -> str:
    """Put quotes around each date, and each name that DVC would take for a number.

    All else stays as written.
    """
    scalars = {
        (node.start_mark.index, node.end_mark.index): node
        for node in _misread(yaml.compose(text, yaml.SafeLoader))
    }
    for (_, end), node in sorted(scalars.items(), reverse=True, key=lambda item: item[0]):
        start = end - len(node.value)  # after any anchor
        text = f"{text[:start]}'{node.value}'{text[end:]}"
    return text


def _misread(node: yaml.Node | None, is_key: bool = False) -> Iterator[yaml.ScalarNode]:
    if isinstance(node, yaml.MappingNode):
        for key, value in node.value:
            yield from _misread(key, is_key=True)
            yield from _misread(value)
    elif isinstance(node, yaml.SequenceNode):
        for item in node.value:
            yield from _misread(item)
    elif isinstance(node, yaml.ScalarNode) and node.style is None:
        looks_like_a_number = is_key and node.tag == TEXT and NUMBER_TO_DVC.fullmatch(node.value)
        if node.tag == DATE or looks_like_a_number:
            yield node


def quote_for_dvc(root: Path) -> None:
    file = root / "params.yaml"
    before = file.read_bytes().decode("utf-8-sig")
    if (after := quoted(before)) != before:
        write_text(file, after)
        log.warning(
            "params.yaml: dates, and names that look like numbers, were put in quotes for DVC."
        )
