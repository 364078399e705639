"""Limit how long a call may take in all.

A server can accept a connection and never answer, or answer in drips.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

T = TypeVar("T")


def within_deadline(seconds: float | None, call: Callable[[], T]) -> T:
    """Return what `call` returns, or raise `TimeoutError`.

    The call is then left to end by itself.
    """
    answer: Future[T] = Future()

    def work() -> None:
        try:
            answer.set_result(call())
        except BaseException as error:
            answer.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return answer.result(seconds)
