"""Write dvc.lock quickly, by keeping the text of each stage's entry.

DVC parses and writes the whole file for any change, which for a hundred assets takes several
seconds each time.
"""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml

from sensorgraph.core.storage import write_text

HEADING = "schema: '2.0'\nstages:\n"
# a long name is written as `? name`, and its entry as `: entry`
ENTRY = re.compile(r"^(?=  [^\s:])", re.MULTILINE)
# What DVC's own entries never have: other sections, comments, carriage returns, anchors, and
# another indentation.
UNUSUAL = re.compile(r"^[^ \n]|^ *#|\r| [&*]\w|\A(?!  \S|\Z)", re.MULTILINE)
LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class Lockfile:
    """The entries of dvc.lock.

    The caller holds DVC's lock, so nobody else writes the file meanwhile.
    """

    def __init__(self, file: Path) -> None:
        from dvc.utils.serialize import dumps_yaml, loads_yaml

        self.file, self.heading = file, HEADING
        text = file.read_bytes().decode() if file.exists() else HEADING
        if (
            not text.startswith(HEADING)
            or not text.endswith("\n")
            or UNUSUAL.search(text.removeprefix(HEADING))
        ):
            content = loads_yaml(text) or {"schema": "2.0"}
            stages = content.pop("stages", None) or {}
            self.heading = dumps_yaml(content) + "stages:\n"
            self.entries = {name: _text_of(name, entry) for name, entry in stages.items()}
        else:
            self.entries = {
                _name_in(entry): entry for entry in ENTRY.split(text.removeprefix(HEADING))[1:]
            }

    def write(self, stages: Iterable[Any]) -> None:
        from dvc.stage.serialize import to_lockfile

        for stage in stages:
            self.entries[stage.name] = _text_of(stage.name, to_lockfile(stage)[stage.name])
        write_text(self.file, self.heading + "".join(self.entries.values()))


def _text_of(name: str, entry: Any) -> str:
    from dvc.utils.serialize import dumps_yaml

    return str(dumps_yaml({"stages": {name: entry}})).removeprefix("stages:\n")


def _name_in(entry: str) -> str:
    return str(
        next(
            event.value
            for event in yaml.parse(entry, LOADER)
            if isinstance(event, yaml.ScalarEvent)
        )
    )
