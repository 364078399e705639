"""Edit one place in a YAML text, and leave every other character as its author wrote it.

Loading and dumping would re-indent the file, and move or lose the comments beside a changed list.
"""

import re
import textwrap
from collections.abc import Sequence
from typing import Any

import yaml

COMMENT = re.compile(r"(?:^|\s)(#.*)", re.MULTILINE)
ONE_LINE = 1 << 20


def replace(text: str, path: Sequence[str], value: Any) -> str:
    """Put `value` in the place of a scalar, or of a collection in brackets."""
    node = _node(text, path)
    written = yaml.safe_dump(
        [value], default_flow_style=True, sort_keys=False, width=ONE_LINE
    ).strip()[1:-1]
    start, end = node.start_mark.index, node.end_mark.index
    line = _line_start(text, start)
    return text[:line] + _comments(text[start:end], 0) + text[line:start] + written + text[end:]


def rename(text: str, path: Sequence[str], key: str, name: str) -> str:
    """Give a key of a mapping another name."""
    node = _pair(_node(text, path), key)[0]
    written = yaml.safe_dump([name], default_flow_style=True, width=ONE_LINE).strip()[1:-1]
    return text[: node.start_mark.index] + written + text[node.end_mark.index :]


def extend(text: str, path: Sequence[str], entries: list[Any] | dict[str, Any]) -> str:
    """Add items to the end of a list, or keys to the end of a mapping."""
    node = _node(text, path)
    if node.flow_style:
        present = _value(text, path)
        return replace(
            text, path, present + entries if isinstance(entries, list) else present | entries
        )
    written = yaml.safe_dump(entries, sort_keys=False, width=ONE_LINE, allow_unicode=True)
    end = _line_end(text, _last_character(node))
    return text[:end] + textwrap.indent(written, " " * node.start_mark.column) + text[end:]


def remove(text: str, path: Sequence[str], entry: int | str) -> str:
    """Take an item out of a list, by position, or a key out of a mapping.

    Comments on its lines stay.
    """
    node = _node(text, path)
    if node.flow_style:
        present = _value(text, path)
        del present[entry]
        return replace(text, path, present)
    parts = [node.value[entry]] if isinstance(entry, int) else _pair(node, entry)
    start = _line_start(text, parts[0].start_mark.index)
    end = _line_end(text, max(map(_last_character, parts)))
    return text[:start] + _comments(text[start:end], node.start_mark.column) + text[end:]


def _node(text: str, path: Sequence[str]) -> Any:
    node = yaml.compose(text, yaml.SafeLoader)
    for key in path:
        node = _pair(node, key)[1]
    return node


def _pair(mapping: Any, key: str) -> Any:
    return {name.value: (name, value) for name, value in mapping.value}[key]


def _value(text: str, path: Sequence[str]) -> Any:
    value = yaml.safe_load(text)
    for key in path:
        value = value[key]
    return value


def _last_character(node: Any) -> int:
    """Find where a node's text ends.

    A block's own end lies after the comments that follow it, which belong to what comes next.
    """
    if isinstance(node, yaml.ScalarNode) or node.flow_style:
        return int(node.end_mark.index) - 1
    children = (
        node.value
        if isinstance(node, yaml.SequenceNode)
        else [part for pair in node.value for part in pair]
    )
    return max(map(_last_character, children))


def _line_start(text: str, index: int) -> int:
    return text.rfind("\n", 0, index) + 1


def _line_end(text: str, index: int) -> int:
    return text.index("\n", index) + 1


def _comments(text: str, column: int) -> str:
    return "".join(f"{' ' * column}{comment}\n" for comment in COMMENT.findall(text))
