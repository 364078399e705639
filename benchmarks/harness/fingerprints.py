"""Hash the code that a result depends on, so that no result outlives a change of it."""

import ast
import hashlib
from collections.abc import Iterable
from functools import cache, partial
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

CHECKOUT = Path(__file__).parents[2]
PRODUCT = ("sensorgraph", "sensorgraph_flows")
LIBRARIES = ("numpy", "scipy", "polars", "torch", "torch-geometric")
DIGITS = 12


def product_fingerprint() -> str:
    """Hash every file of the product that Python would import, and its numerical libraries."""
    parts = [version(library).encode() for library in LIBRARIES]
    for package in PRODUCT:
        folder = Path(find_spec(package).origin).parent
        for file in sorted(folder.rglob("*")):
            if file.is_file() and "__pycache__" not in file.parts:
                parts += [file.relative_to(folder).as_posix().encode(), file.read_bytes()]
    return _hash(parts)


def protocol_fingerprint(measure: partial, data: Path) -> str:
    """Hash a protocol's function, its arguments, and the code of the checkout that it imports.

    Comments, formatting and the place of the `data` do not count, so a recorded baseline outlives
    those.
    """
    call = f"{measure.func.__qualname__} {measure.args!r} {measure.keywords!r}"
    for folder in (data, CHECKOUT):
        call = call.replace(str(folder), "")
    return _hash([call.encode(), _code_of(measure.func.__module__)])


@cache
def _code_of(module: str) -> bytes:
    trees = {}
    pending = [module]
    while pending:
        name = pending.pop()
        file = CHECKOUT / f"{name.replace('.', '/')}.py"
        if name not in trees and file.is_file() and not name.startswith(__package__):
            trees[name] = ast.parse(file.read_bytes())
            pending += _imports(trees[name])
    return "\n".join(_without_docstrings(trees[name]) for name in sorted(trees)).encode()


def _imports(tree: ast.Module) -> Iterable[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def _without_docstrings(tree: ast.Module) -> str:
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(
            node
        ):
            del node.body[0]
    return ast.unparse(tree)


def _hash(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:DIGITS]
