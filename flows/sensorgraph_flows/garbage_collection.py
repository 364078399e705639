"""Tune python's garbage collector, which by default takes a quarter of the time that large imports
do.
"""

import atexit
import gc


def relax() -> None:
    gc.set_threshold(100_000, 5, 10)
    atexit.register(gc.freeze)  # the operating system frees the rest far sooner
