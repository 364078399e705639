"""Save a stream's state as bytes, and restore it into a new stream of the same model.

No pickle is involved.

A class whose objects change as rows arrive names those attributes in `STATE`. They may hold other
such objects, arrays, plain values, containers and records.
"""

import json
import zlib
from collections import deque
from collections.abc import Sequence
from enum import Enum
from typing import Any

import numpy as np
import safetensors.numpy

from sensorgraph.core.types import Array

SNAPSHOT_FORMAT = 1
CONTAINERS: dict[str, type] = {"list": list, "tuple": tuple, "set": set}
OUTLINE = "outline"  # the array that holds the JSON of all else


def snapshot(stream: object) -> bytes:
    writer = _Writer()
    outline = json.dumps({"format": SNAPSHOT_FORMAT, "state": writer.encode(stream)})
    return zlib.compress(
        safetensors.numpy.save(writer.arrays | {OUTLINE: np.frombuffer(outline.encode(), "u1")}), 1
    )


def restore(stream: object, saved: bytes, records: Sequence[type]) -> None:
    """Put a snapshot's state into a stream. It may hold no other classes than the `records`.

    Raises `ValueError` if it is damaged or from other code. The stream is then of no use.
    """
    try:
        arrays = safetensors.numpy.load(zlib.decompress(saved))
        outline = json.loads(arrays[OUTLINE].tobytes())
        if outline["format"] != SNAPSHOT_FORMAT:
            raise ValueError(f"it is format {outline['format']}")
        _Reader(arrays, records).decode(outline["state"], stream)
    except (
        zlib.error,
        safetensors.SafetensorError,
        LookupError,
        AttributeError,
        TypeError,
    ) as error:
        raise ValueError(repr(error)) from None


class _Writer:
    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}
        # of the records, by id. One that is held in two places must stay one
        self.numbers: dict[int, int] = {}

    def encode(self, value: Any) -> Any:
        """Return a plain value as it is, and any other as a list that begins with its kind."""
        if isinstance(value, np.ndarray | np.generic):
            self.arrays[name := str(len(self.arrays))] = np.array(value, order="C")
            return ["array", name]
        if isinstance(value, Enum):
            return ["enum", type(value).__name__, value.value]
        if value is None or isinstance(value, int | float | str):
            return value
        if isinstance(value, list | tuple | set | deque):
            return [type(value).__name__, *map(self.encode, value)]
        if isinstance(value, dict):
            return ["dict", *([self.encode(key), self.encode(item)] for key, item in value.items())]
        if hasattr(value, "STATE"):
            return ["stream", {name: self.encode(getattr(value, name)) for name in value.STATE}]
        if id(value) in self.numbers:
            return ["again", self.numbers[id(value)]]
        self.numbers[id(value)] = len(self.numbers)
        return [
            "record",
            type(value).__name__,
            {name: self.encode(item) for name, item in vars(value).items()},
        ]


class _Reader:
    def __init__(self, arrays: dict[str, Array], records: Sequence[type]) -> None:
        self.arrays, self.classes = arrays, {record.__name__: record for record in records}
        self.records: list[object] = []

    def decode(self, encoded: Any, present: Any = None) -> Any:
        """Return a value. `present` is what the new stream has in its place."""
        match encoded:
            case ["array", name]:
                return self.arrays[name].copy()[()]
            case ["enum", name, value]:
                return self.classes[name](value)
            case ["deque", *items]:
                return deque(map(self.decode, items), present.maxlen)
            case ["dict", *pairs]:
                return {
                    (own := self.decode(key)): self.decode(item, (present or {}).get(own))
                    for key, item in pairs
                }
            case ["stream", state]:
                for name in present.STATE:
                    setattr(present, name, self.decode(state[name], getattr(present, name)))
                return present
            case ["again", number]:
                return self.records[number]
            case ["record", name, attributes]:
                record: object = object.__new__(self.classes[name])
                self.records.append(record)
                vars(record).update({name: self.decode(item) for name, item in attributes.items()})
                return record
            case [kind, *items]:
                return CONTAINERS[kind](map(self.decode, items))
        return encoded
