"""Pack the installed library as a wheel, to travel with a model.

So its environment can be built wherever MLflow runs.
"""

import base64
import hashlib
import io
import re
import zipfile
from functools import cache
from importlib.metadata import requires
from pathlib import Path

from sensorgraph.core.version import __version__

PACKAGE = Path(__file__).resolve().parents[1]
# Of all that the product depends on.
TO_SCORE = {"numpy", "pandas", "polars", "pydantic", "safetensors", "threadpoolctl"}


def wheel_name() -> str:
    return f"sensorgraph-{__version__}-py3-none-any.whl"


def write_wheel(folder: Path, extras: frozenset[str]) -> None:
    """Write the wheel. It requires what scoring does, and a detector's `extras`."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / wheel_name()).write_bytes(_wheel(extras))


@cache
def _wheel(extras: frozenset[str]) -> bytes:
    wanted = TO_SCORE | extras
    needs = [
        line
        for line in requires("sensorgraph") or ()
        if re.split(r"[^\w-]", line)[0] in wanted and "extra" not in line
    ]
    about = [
        "Metadata-Version: 2.1",
        "Name: sensorgraph",
        f"Version: {__version__}",
        *(f"Requires-Dist: {line}" for line in needs),
    ]
    info = f"sensorgraph-{__version__}.dist-info"
    files = {
        str(file.relative_to(PACKAGE.parent)): file.read_bytes()
        for file in sorted(PACKAGE.rglob("*.py"))
    }
    files[f"{info}/METADATA"] = "\n".join([*about, ""]).encode()
    files[f"{info}/WHEEL"] = (
        b"Wheel-Version: 1.0\nGenerator: sensorgraph\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
    )
    record = [f"{name},sha256={_hash(content)},{len(content)}" for name, content in files.items()]
    files[f"{info}/RECORD"] = "\n".join([*record, f"{info}/RECORD,,", ""]).encode()
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as wheel:
        for name, content in files.items():
            wheel.writestr(name, content)
    return packed.getvalue()


def _hash(content: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(content).digest()).rstrip(b"=").decode()
