"""Allow one run of a kind at a time in a workspace.

The system frees the lock if its holder is killed.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.workspace.paths import PRIVATE

GLANCE_SECONDS = 0.5  # `status` takes the lock for a moment, to see whether it is free


class Busy(SensorgraphError):
    pass


@contextmanager
def run_lock(root: Path, kind: str) -> Iterator[None]:
    lock = FileLock(root / PRIVATE / f"{kind}.lock")
    try:
        lock.acquire(timeout=GLANCE_SECONDS)
    except Timeout:
        raise Busy(
            f"{root}: another {kind} is in progress in this workspace. Wait for it to end."
        ) from None
    try:
        yield
    finally:
        lock.release()


def is_running(root: Path, kind: str) -> bool:
    try:
        with FileLock(root / PRIVATE / f"{kind}.lock", blocking=False):
            return False
    except Timeout:
        return True
