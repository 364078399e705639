"""Read and write versioned files: whole or not at all, and with the same bytes for the same
content.
"""

import base64
import hashlib
import json
import os
import threading
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.types import Array, Json

FORMAT = 1  # of every file that has no number of its own


@contextmanager
def atomic_write(path: Path, durable: bool = False) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` once the block succeeds.

    `durable` outlasts a power cut.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.name}.{threading.get_native_id()}.partial")
    try:
        yield scratch
        if durable:
            _sync(scratch)
        scratch.replace(path)
        if durable:
            _sync(path.parent)
    finally:
        scratch.unlink(missing_ok=True)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def set_database_aside(path: Path, aside: Path | None) -> None:
    """Move a SQLite file with its logs, which would spoil a new file of that name.

    With no place, delete them.
    """
    for suffix in ("", "-wal", "-shm", "-journal"):
        if (part := path.with_name(path.name + suffix)).exists():
            part.replace(aside.with_name(aside.name + suffix)) if aside else part.unlink()


def write_text(path: Path, text: str) -> None:
    """Write `text`. A file that holds it already is left alone, so DVC need not hash it again."""
    if path.is_file() and path.read_bytes() == text.encode():
        return
    with atomic_write(path) as scratch:
        scratch.write_bytes(text.encode())


def write_json(path: Path, content: Mapping[str, Any], version: int = FORMAT) -> None:
    text = json.dumps({"format": version, **content}, indent=1, ensure_ascii=False, allow_nan=False)
    write_text(path, text + "\n")


def read_json(path: Path) -> Json:
    """Read a file whose format has never changed. `migrations` reads the others."""
    return read_versioned_json(path, FORMAT)[1]


def read_versioned_json(path: Path, newest: int) -> tuple[int, Json]:
    """Return a file's format, which may be up to `newest`, and the rest of its content."""
    try:
        content: Json = json.loads(path.read_bytes())
        version = content.pop("format")
    except FileNotFoundError:
        raise SensorgraphError(
            f"{path}: no such file. Run `sensorgraph run` or `dvc pull`."
        ) from None
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise SensorgraphError(
            f"{path}: the file is damaged ({error}). Restore or delete it."
        ) from None
    check_format(version, path, newest)
    return int(version), content


def check_format(version: object, location: object, newest: int = FORMAT) -> None:
    if version not in range(1, newest + 1):
        raise SensorgraphError(
            f"{location}: this is format {version}, and this release reads up to {newest}. "
            "Upgrade sensorgraph."
        )


def write_arrays(path: Path, arrays: Mapping[str, Array]) -> None:
    packed = {name: np.array(array, order="C", copy=None) for name, array in arrays.items()}
    with atomic_write(path) as scratch:
        scratch.write_bytes(safetensors.numpy.save(packed, metadata={"format": str(FORMAT)}))


def read_arrays(path: Path) -> dict[str, Array]:
    try:
        with safetensors.safe_open(path, "numpy") as stored:
            version = (stored.metadata() or {}).get("format", "unknown")
            check_format(int(version) if version.isdecimal() else version, path)
            return {name: stored.get_tensor(name) for name in stored.offset_keys()}
    except (OSError, safetensors.SafetensorError) as error:
        raise SensorgraphError(
            f"{path}: the file is missing or damaged ({error}). Restore it."
        ) from None


def pack_arrays(arrays: Mapping[str, Array]) -> str:
    """Write arrays as text for a JSON file: safetensors, compressed and in base 64.

    Digits take six times more.
    """
    stored = safetensors.numpy.save(
        {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    )
    return base64.b64encode(zlib.compress(stored, 1)).decode()


def unpack_arrays(text: str) -> dict[str, Array]:
    return safetensors.numpy.load(zlib.decompress(base64.b64decode(text)))


def digest(files: Iterable[Path]) -> str:
    """Compute the MD5 of the files' contents. For one file this is the hash that DVC gives it."""
    md5 = hashlib.md5(usedforsecurity=False)
    for file in files:
        with file.open("rb") as stream:
            while block := stream.read(1 << 20):
                md5.update(block)
    return md5.hexdigest()
