"""List the source files of an outside detector, without importing it, so that DVC can depend on
them.
"""

import re
import sys
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path

from sensorgraph.detectors.plugins.names import import_path_of

FROM_IMPORT = re.compile(r"^\s*from\s+([\w.]+)\s+import\s+(\([^)]*\)|.*)", re.MULTILINE)
PLAIN_IMPORT = re.compile(r"^\s*import\s+(.*)", re.MULTILINE)


def source_files(name: str, root: Path) -> dict[str, Path]:
    """Return by module the detector's file, and all that it imports from its own package or from
    the workspace.
    """
    first = (import_path_of(name) or "").partition(":")[0]
    package, pending, seen, files = first.partition(".")[0], [first], {""}, {}
    while pending:
        if (module := pending.pop()) in seen:
            continue
        seen.add(module)
        pending.append(module.rpartition(".")[0])
        if file := _file_of(module, root, is_installed_too=module.partition(".")[0] == package):
            files[module] = file
            pending += _imports_of(module, file)
    return dict(sorted(files.items()))


def _file_of(module: str, root: Path, is_installed_too: bool) -> Path | None:
    top, *rest = module.split(".")
    spec = PathFinder.find_spec(top, [*sys.path * is_installed_too, str(root)])
    if spec is None and is_installed_too and top not in sys.modules:
        spec = find_spec(top)  # an editable install may have a finder of its own
    if spec is None:
        return None
    places = [Path(folder, *rest) for folder in spec.submodule_search_locations or ()]
    files = [file for place in places for file in (place / "__init__.py", place.with_suffix(".py"))]
    files += [Path(spec.origin)] if spec.origin and not rest else []
    return next((file for file in files if file.is_file()), None)


def _imports_of(module: str, file: Path) -> list[str]:
    """List the modules that a file may import. Some are only names in another."""
    text = file.read_text("utf-8", "replace")
    parts = module.split(".") + ["__init__"] * (file.stem == "__init__")
    found = [
        name for names in PLAIN_IMPORT.findall(text) for name in re.findall(r"\w[\w.]*", names)
    ]
    for source, names in FROM_IMPORT.findall(text):
        if dots := len(source) - len(source.lstrip(".")):
            source = ".".join([*parts[:-dots], source.lstrip(".")]).strip(".")
        found += [source, *(f"{source}.{name}" for name in re.findall(r"\w+", names))]
    return [name for name in found if all(name.split("."))]
