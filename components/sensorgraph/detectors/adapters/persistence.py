"""Store a fitted object without pickle, in the format of skops, and with the same bytes for the
same content.
"""

import io
import json
import zipfile
from importlib import import_module
from typing import Any

import numpy as np

from sensorgraph.core.errors import SensorgraphError, listed
from sensorgraph.core.types import Array

LIBRARIES = ("sklearn", "pyod")  # whose classes any outside detector may hold
REMEDY = "Give its class the methods `get_state` and `set_state`."


def dumped(fitted: Any) -> Array:
    from skops.io import dumps

    with (
        zipfile.ZipFile(io.BytesIO(dumps(fitted))) as given,
        zipfile.ZipFile(packed := io.BytesIO(), "w") as tidy,
    ):
        ids, files = dict[int, int](), dict[str, str]()

        def renumbered(node: dict[str, Any]) -> dict[str, Any]:
            """Replace the memory addresses by which skops names objects and their files."""
            if "__loader__" in node and "__id__" in node:
                node["__id__"] = ids.setdefault(node["__id__"], len(ids) + 1)
            if "__loader__" in node and "file" in node:
                node["file"] = files.setdefault(node["file"], str(len(files)))
            return node

        schema = json.loads(given.read("schema.json"), object_hook=renumbered)
        # a bare `ZipInfo` has no clock time
        tidy.writestr(zipfile.ZipInfo("schema.json"), json.dumps(schema))
        for old, new in files.items():
            tidy.writestr(zipfile.ZipInfo(new), given.read(old))
    return np.frombuffer(packed.getvalue(), np.uint8)


def loaded(stored: Array, kind: type) -> Any:
    """Rebuild an object of a class.

    It may hold what skops trusts, and what its package and the `LIBRARIES` define.
    """
    from skops.io import get_untrusted_types, loads

    needed = get_untrusted_types(data=stored.tobytes())
    own = kind.__module__.partition(".")[0]
    if foreign := [name for name in needed if not _is_trusted(name, own)]:
        raise SensorgraphError(
            f"it holds {listed(foreign)}, which is no part of its package. {REMEDY}"
        )
    return loads(stored.tobytes(), needed)


def _is_trusted(name: str, own: str) -> bool:
    module, _, attribute = name.rpartition(".")
    if (package := module.partition(".")[0]) not in (own, *LIBRARIES) or "__main__" in module.split(
        "."
    )[1:]:
        return False
    found = getattr(import_module(module), attribute, None)
    # A module also holds what it has imported from anywhere else.
    is_defined_there = str(getattr(found, "__module__", "")).partition(".")[0] == package
    return is_defined_there and (package == own or isinstance(found, type))
