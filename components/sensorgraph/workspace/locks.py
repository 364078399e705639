"""One run of a kind at a time in a workspace. The system frees the lock if its holder is killed."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from sensorgraph.errors import SensorgraphError
from sensorgraph.workspace.paths import PRIVATE


@contextmanager
def exclusively(root: Path, kind: str) -> Iterator[None]:
    lock = FileLock(root / PRIVATE / f"{kind}.lock")
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise SensorgraphError(
            f"{root}: another {kind} is in progress in this workspace. Wait for it to end."
        ) from None
    try:
        yield
    finally:
        lock.release()
