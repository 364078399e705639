"""Show a run's progress: one display with the time left in a terminal, and elsewhere a line for
each step.
"""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from sensorgraph_flows.cli.terminal import printable


class ProgressDisplay:
    def __init__(self) -> None:
        self.start, self.step = time.monotonic(), "starting"
        self.end: float | None = None
        self.is_shown = False

    def __rich__(self) -> Table:
        spent = time.monotonic() - self.start
        left = None if self.end is None else max(self.end - time.monotonic(), 1)
        row = Table.grid(padding=(0, 2))
        row.add_row(
            ProgressBar(None if left is None else spent + left, spent, width=24),
            ""
            if left is None
            else f"about {f'{left:.0f} s' if left < 90 else f'{left / 60:.0f} min'} left",
            Text(printable(self.step), "dim", no_wrap=True, overflow="ellipsis"),
        )
        return row


_DISPLAY = ProgressDisplay()


@contextmanager
def display() -> Iterator[None]:
    console = Console(stderr=True)
    if not sys.stderr.isatty() or console.is_dumb_terminal:
        yield
        return
    with Live(_DISPLAY, console=console, transient=True):
        _DISPLAY.is_shown = True
        yield


class ProgressHandler(logging.Handler):
    """Shows the flow's log as progress. logging.yaml installs it."""

    def emit(self, record: logging.LogRecord) -> None:
        if not getattr(record, "is_step", False):
            return
        if not _DISPLAY.is_shown:
            print(f"  {record.getMessage()}", file=sys.stderr, flush=True)
            return
        _DISPLAY.step = f"done: {record.getMessage()}"
        if (seconds := getattr(record, "seconds_left", None)) is not None:
            _DISPLAY.end = time.monotonic() + seconds
