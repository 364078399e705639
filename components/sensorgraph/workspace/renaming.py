"""Give renamed sensors their present names in what was stored earlier: models, references and
incidents.

`renamed` maps each former name to the present one.
"""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from sensorgraph.core.names import key

# The keys under which stored JSON has sensors' names: as values, and as the keys of a mapping.
NAMES_AS_VALUES = {
    "sensor",
    "sensors",
    "first_sensor",
    "source",
    "target",
    "columns",
    "state_columns",
    "keep",
}
NAMES_AS_KEYS = {"kinds", "holds", "error_codes", "sensors", "sensor_settings"}
# What follows a sensor's name in that of one of its `columns`. See `Signals.quantities`.
PART = re.compile(r"( (sine |cosine )?from -?\d[\d.e-]*| as a (rate|pace)| is .*)?$")


def with_present_names(stored: Any, renamed: Mapping[str, str]) -> Any:
    """Rename the sensors in some JSON. Where it has a sensor under both names, each keeps its
    own.
    """
    if not renamed:
        return stored
    used = set[str]()

    def noted(name: str) -> str:
        used.add(key(name))
        return name

    _each_name(stored, noted)
    present = {key(former): name for former, name in renamed.items() if key(name) not in used}
    return _each_name(stored, lambda name: present.get(key(name), name))


def _each_name(stored: Any, change: Callable[[str], str], under: str = "") -> Any:
    if isinstance(stored, dict):
        if under in NAMES_AS_KEYS:
            return {change(name): own for name, own in stored.items()}
        return {field: _each_name(value, change, field) for field, value in stored.items()}
    if isinstance(stored, list | tuple):
        return [
            _each_name(item, change, "" if isinstance(item, dict) else under) for item in stored
        ]
    if not isinstance(stored, str) or under not in NAMES_AS_VALUES:
        return stored
    if (changed := change(stored)) != stored or under != "columns":
        return changed
    end = next(PART.finditer(stored)).start()
    return change(stored[:end]) + stored[end:]


def renamed_in(root: Path, asset: str) -> dict[str, str]:
    """Return an asset's renamed sensors, as params.yaml has them now.

    What is wrong with that is told elsewhere.
    """
    with suppress(OSError, TypeError, KeyError, AttributeError):
        params = _parsed((root / "params.yaml").read_bytes())
        sensors = (params.get("sensors") or {}) | (
            (params["assets"][asset] or {}).get("sensors") or {}
        )
        formerly = {name: own.get("formerly") or [] for name, own in sensors.items() if own}
        lists = {
            name: names if isinstance(names, list) else [names] for name, names in formerly.items()
        }
        return {str(former): str(name) for name, names in lists.items() for former in names}
    return {}


@lru_cache(1)
def _parsed(text: bytes) -> Any:
    if b"formerly" not in text:
        return None
    import yaml

    with suppress(yaml.YAMLError):
        return yaml.safe_load(text)
    return None
