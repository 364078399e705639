"""Find the class that an outside detector's name stands for, if the user has named it.

A stored model says which class it needs. That alone must not get a module imported, as the file may
be anybody's.
"""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.storage import read_json, write_json
from sensorgraph.workspace.paths import WHOLE_WORKSPACE, AssetPaths, find_root

GROUP = "sensorgraph.detectors"  # of entry points
TRUST = "SENSORGRAPH_TRUST"
IMPORT_PATH = re.compile(r"[A-Za-z_]\w*(\.[A-Za-z_]\w*)*:[A-Za-z_]\w*", re.ASCII)
ENTRY_POINT = re.compile(r"[A-Za-z][\w-]*", re.ASCII)

_given: ContextVar[Any] = ContextVar("detector", default=None)
_workspaces: set[Path] = set()


def import_path_of(name: str) -> str | None:
    """Return a name's `module:Class`, without importing it.

    None if it is neither that nor an entry point.
    """
    if IMPORT_PATH.fullmatch(name):
        return name
    found = entry_points(group=GROUP, name=name) if ENTRY_POINT.fullmatch(name) else ()
    return next((f"{point.module}:{point.attr}" for point in found), None)


def name_of(detector: Any) -> str:
    """Return the name of a detector that is given as a name, a class or an object."""
    if isinstance(detector, str):
        return detector
    kind = detector if isinstance(detector, type) else type(detector)
    return f"{kind.__module__}:{kind.__name__}"


@contextmanager
def naming(detector: Any) -> Iterator[None]:
    """Allow a detector within the block: a name, a class or an object that the caller has given."""
    token = _given.set(detector)
    try:
        yield
    finally:
        _given.reset(token)


def use_workspace(root: Path) -> None:
    """Allow the detectors that a workspace lists, and look for their modules in it too, as for the
    current one.
    """
    _workspaces.add(root)


def listed_in(root: Path, with_assets: bool = True) -> list[str]:
    """Return the `detectors` of a workspace and of its assets.

    What is wrong with its params.yaml is told elsewhere.
    """
    import yaml

    with suppress(OSError, yaml.YAMLError, TypeError, KeyError, AttributeError):
        loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
        params = yaml.load((root / "params.yaml").read_bytes(), loader)
        sections = [
            params,
            *filter(None, (params.get("assets") or {}).values() if with_assets else ()),
        ]
        return list(
            dict.fromkeys(
                str(name) for section in sections for name in section.get("detectors") or ()
            )
        )
    return []


def find(name: str) -> Any:
    """Return the class of this name, or the object that was given for it."""
    given = _given.get()
    is_given = given is not None and name_of(given) == name
    if is_given and not isinstance(given, str):
        return given
    # The current one first: a queued DVC experiment runs in a copy, with the code as it was queued.
    roots = list(dict.fromkeys(filter(None, [find_root(), *sorted(_workspaces)])))
    workspaces = [root for root in roots if _is_named_in(root, name)]
    if not (is_given or workspaces or name in os.environ.get(TRUST, "").replace(",", " ").split()):
        raise SensorgraphError(
            f"this model runs the code of {name!r}, which you have not named. "
            "If you trust it, list it under `detectors` in params.yaml, pass it to "
            f"`sensorgraph.load` as `detector`, or set {TRUST} to it."
        )
    # At the end, so that a workspace's files cannot take the place of a library.
    sys.path += [str(root) for root in workspaces or roots if str(root) not in sys.path]
    return _imported(name)


def _is_named_in(root: Path, name: str) -> bool:
    """Return whether a workspace lists a detector, or once used it.

    Its champion may be of one that it has dropped.
    """
    file = AssetPaths(root, WHOLE_WORKSPACE).private("detectors.json")
    used = read_json(file)["names"] if file.exists() else []
    if name not in used and name in listed_in(root):
        write_json(file, {"names": (used := [*used, name])})
    return name in used


def _imported(name: str) -> Any:
    if (path := import_path_of(name)) is None:
        raise SensorgraphError(
            f"no installed package offers the detector {name!r}. Install the one that did."
        )
    module, _, attribute = path.partition(":")
    try:
        found = getattr(import_module(module), attribute)
    except Exception as error:
        raise SensorgraphError(
            f"{name}: it cannot be imported ({error!r}). "
            "Install its package, or put its module in the workspace."
        ) from error
    if not isinstance(found, type):
        raise SensorgraphError(
            f"{name} is not a class. Name a detector's class, as `package.module:Class`."
        )
    return found
