"""Carry the changes between two templates into a user's edited copy of the first."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import yaml

from sensorgraph.core.errors import SensorgraphError
from sensorgraph_flows.scaffolding import yaml_text

ABSENT: Any = object()


class Conflict(SensorgraphError):
    """The user and the template have changed the same place."""


@dataclass(frozen=True)
class TemplateChange:
    path: tuple[str, ...]
    old: Any
    new: Any


def merge(text: str, old_template: str, new_template: str) -> str:
    text = text if text.endswith("\n") else text + "\n"
    for change in _changes(yaml.safe_load(old_template), yaml.safe_load(new_template), ()):
        text = _apply(text, change)
    return text


def _changes(old: Any, new: Any, path: tuple[str, ...]) -> Iterator[TemplateChange]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in new | old:
            yield from _changes(old.get(key, ABSENT), new.get(key, ABSENT), (*path, key))
    elif old != new:
        yield TemplateChange(path, old, new)


def _apply(text: str, change: TemplateChange) -> str:
    """Apply one change. The edit is made twice, to the data and to the text, and stands only if the
    two agree.
    """
    *parents, key = change.path
    expected = holder = yaml.safe_load(text)
    for name in parents:
        holder = holder.get(name)
        if not isinstance(holder, dict):  # the user has taken this part out
            return text
    theirs = holder.get(key, ABSENT)
    wanted = _wanted(theirs, change)
    if wanted == theirs:
        return text
    if wanted is ABSENT:
        del holder[key]
    else:
        holder[key] = wanted
    try:
        edited = _edit(text, change.path, theirs, wanted)
        if yaml.safe_load(edited) == expected:
            return edited
    except (yaml.YAMLError, KeyError):  # such as a key that comes from `<<`
        pass
    raise _conflict(change)


def _wanted(theirs: Any, change: TemplateChange) -> Any:
    if isinstance(theirs, list):
        return _merged_list(theirs, change)
    if theirs in (change.old, change.new):
        return change.new
    raise _conflict(change)


def _merged_list(theirs: list[Any], change: TemplateChange) -> Any:
    old, new = (items if isinstance(items, list) else [] for items in (change.old, change.new))
    kept = [item for item in theirs if item in new or item not in old]
    added = [item for item in new if item not in old and item not in theirs]
    return kept + added or change.new


def _edit(text: str, path: tuple[str, ...], theirs: Any, wanted: Any) -> str:
    if theirs is ABSENT:
        return yaml_text.extend(text, path[:-1], {path[-1]: wanted})
    if wanted is ABSENT:
        return yaml_text.remove(text, path[:-1], path[-1])
    if not isinstance(theirs, list) or not isinstance(wanted, list):
        return yaml_text.replace(text, path, wanted)
    if added := [item for item in wanted if item not in theirs]:
        text = yaml_text.extend(text, path, added)
    for position, item in reversed(list(enumerate(theirs))):
        if item not in wanted:
            text = yaml_text.remove(text, path, position)
    return text


def _conflict(change: TemplateChange) -> Conflict:
    remedy = "Delete it" if change.new is ABSENT else f"Set it to {json.dumps(change.new)}"
    return Conflict(
        f"you have changed `{'.'.join(change.path)}`, and so has this release. "
        f"{remedy}, or rename yours."
    )
