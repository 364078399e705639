"""Let a second core prepare the next item while this one is being used."""

import threading
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

from threadpoolctl import threadpool_limits

T = TypeVar("T")

_HELPER = threading.Lock()  # one for the process, as the limit on BLAS is


def prefetch(items: Iterator[T]) -> Generator[T, None, None]:
    """Yield the same items, each made ahead in a second thread.

    None may not be among them. Close it if it is not used up.
    """
    if not _HELPER.acquire(blocking=False):
        yield from items
        return
    try:
        context = copy_context()
        # Left alone, BLAS would keep that core spinning between its products.
        with threadpool_limits(1, "blas"), ThreadPoolExecutor(1) as helper:
            coming = helper.submit(context.run, lambda: next(items, None))
            while (item := coming.result()) is not None:
                coming = helper.submit(context.run, lambda: next(items, None))
                yield item
    finally:
        _HELPER.release()
