import threading
from contextlib import closing

import pytest
from threadpoolctl import threadpool_info

from sensorgraph.scoring.prefetch import prefetch


def threads_at_work(fails=False):
    yield threading.current_thread()
    if fails:
        raise ValueError("no second item")
    yield threading.current_thread()


def test_one_caller_at_a_time_gets_the_helper():
    with closing(prefetch(threads_at_work())) as first:
        assert next(first) is not threading.current_thread()
        assert list(prefetch(threads_at_work())) == [threading.current_thread()] * 2


def test_an_error_reaches_the_caller_and_leaves_nothing_behind():
    before = threadpool_info()
    items = prefetch(threads_at_work(fails=True))
    helper = next(items)
    with pytest.raises(ValueError, match="no second item"):
        next(items)
    assert not helper.is_alive() and threadpool_info() == before
    assert threading.current_thread() not in list(prefetch(threads_at_work()))
