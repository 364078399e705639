"""Find the machines of a fleet: one for each file or folder, or for each value of a table's key
column.
"""

import glob
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TypeVar

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.names import natural_order
from sensorgraph.core.types import Json
from sensorgraph.reading.formats.files import may_be_data
from sensorgraph_flows.scaffolding.create import NewAsset, asset_from_files

T = TypeVar("T")

SUFFIXES = re.compile(r"(\.[A-Za-z]\w{0,6})?(\.gz)?$")


def assets_from_each(pattern: str, reading: Json) -> list[NewAsset]:
    """Describe an asset for each file or folder that a glob matches, or that lies in a folder."""
    found = Path(pattern).iterdir() if Path(pattern).is_dir() else map(Path, glob.glob(pattern))  # noqa: PTH207
    if not (paths := sorted(filter(may_be_data, found), key=natural_order)):
        raise SensorgraphError(
            f"--each {pattern}: nothing matches. Check the path, and put it in quotes."
        )
    stems = [path.name if path.is_dir() else SUFFIXES.sub("", path.name, 1) for path in paths]
    if len(set(stems)) == 1 < len(paths):  # as in machines/*/history.csv
        stems = [path.parent.name for path in paths]
    return [
        _asset_of(name, path, reading) for name, path in by_asset_name(zip(stems, paths)).items()
    ]


def _asset_of(name: str, path: Path, reading: Json) -> NewAsset:
    """A folder is a history, unless it has a `train` and a `test`."""
    train, test = (next(path.glob(f"{part}.*"), path / part) for part in ("train", "test"))
    is_split = train.exists() and test.exists()
    return asset_from_files(
        name, [train if is_split else path], test if is_split else None, None, reading
    )


def by_asset_name(machines: Iterable[tuple[str, T]]) -> dict[str, T]:
    """Turn machines' names into names of assets. Two that would get the same are refused."""
    named: dict[str, T] = {}
    for given, machine in machines:
        name = re.sub(r"[^A-Za-z0-9_.-]+", "-", given).strip("-_.")
        if not name or name in named:
            cause = (
                f"would be named {name!r}, as {str(named[name])!r} is"
                if name
                else "has no letters for a name"
            )
            raise SensorgraphError(
                f"--each: {str(machine)!r} {cause}. Add it by itself, with --asset."
            )
        named[name] = machine
    return named
