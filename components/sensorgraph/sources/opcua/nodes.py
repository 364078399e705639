"""Find the single values of an OPC UA server: variables, and the fields of those that are
structures.
"""

import dataclasses
import re
from collections.abc import Iterator
from contextlib import suppress
from numbers import Real
from pathlib import Path
from typing import Any

from asyncua import ua
from cryptography import x509

DEEPEST = 8  # levels below a node that was asked for
FIELD = "::"  # between a structure's node and the name of one of its fields, as in `source.nodes`


def variables(node: Any, path: list[str], depth: int = 0) -> Iterator[tuple[Any, str, list[str]]]:
    """Yield the node, or the single values below it: each one's node, its field if it has one, and
    its path.
    """
    path = path or [node.read_browse_name().Name]
    is_variable, value = node.read_node_class() == ua.NodeClass.Variable, None
    if is_variable:
        reading = node.read_data_value(raise_on_bad_status=False).Value
        if (value := reading and reading.Value) is not None and isinstance(value, Real | str):
            yield node, "", path
            return
    # The standard's own namespace holds the server's diagnostics, and a property describes its
    # variable.
    references = ua.ObjectIds.HasComponent if is_variable else ua.ObjectIds.HierarchicalReferences
    below = (
        node.get_children(references, ua.NodeClass.Object | ua.NodeClass.Variable)
        if depth < DEEPEST
        else []
    )
    children = [child for child in below if child.nodeid.NamespaceIndex]
    for child in children:
        yield from variables(child, [*path, child.read_browse_name().Name], depth + 1)
    if is_variable and not children:
        fields = list(_fields(value, []))
        yield from ((node, ".".join(field), [*path, *field]) for field in fields)
        if not fields and (value is None or not depth):
            yield node, "", path


def _fields(structure: Any, path: list[str]) -> Iterator[list[str]]:
    if isinstance(structure, ua.ExtensionObject) or not dataclasses.is_dataclass(structure):
        return
    for field in dataclasses.fields(structure):
        if isinstance(value := getattr(structure, field.name), Real | str):
            yield from [[*path, field.name]] * (field.name not in ("Encoding", "SwitchField"))
        else:
            yield from _fields(value, [*path, field.name])


def value_of(value: Any, field: str) -> float | str | None:
    """Return a variable's value, or one of its fields, as a number or a word."""
    for name in field.split(".") if field else ():
        value = getattr(value, name, None)
    return float(value) if isinstance(value, Real) else value if isinstance(value, str) else None


def split_field(given: str) -> tuple[str, str]:
    """Split an entry of `source.nodes` into its node and its field, which goes first: an id may
    hold any text.
    """
    found = re.fullmatch(rf"([\w.]+){FIELD}((?:ns|nsu|[isgb])=.*)", given)
    return (found[2], found[1]) if found else (given, "")


def application_uri(certificate: str) -> str | None:
    """Return the URI that a certificate names its holder by.

    A server refuses a client that gives another.
    """
    content = Path(certificate).read_bytes()
    loaded = (
        x509.load_pem_x509_certificate
        if b"-----BEGIN" in content
        else x509.load_der_x509_certificate
    )(content)
    with suppress(x509.ExtensionNotFound):
        names = loaded.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        return next(iter(names.get_values_for_type(x509.UniformResourceIdentifier)), None)
    return None
