"""Stop a run's work on Ctrl-C, which Python tells only the main thread of."""

import os
import signal
import threading
from types import FrameType

from sensorgraph.registry.runs import LiveRun, Stopped

STOP_SECONDS = 7
INTERRUPTED_STATUS = 130

stopping = threading.Event()


class StoppableRun(LiveRun):
    """Ends its training at the next step once the process is stopping."""

    def on_step(self) -> None:
        if stopping.is_set():
            raise Stopped


def end_soon_after_ctrl_c() -> None:
    """Give the process a few seconds to tidy up after Ctrl-C. Not all work has steps at which it
    can stop.
    """

    def interrupt(number: int, frame: FrameType | None) -> None:
        deadline = threading.Timer(STOP_SECONDS, os._exit, [INTERRUPTED_STATUS])
        deadline.daemon = True
        deadline.start()
        raise KeyboardInterrupt

    # a job in the background ignores it
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, interrupt)
