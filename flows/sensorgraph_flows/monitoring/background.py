"""Run periodic jobs beside scoring, so that a slow server holds up no row."""

import logging
import threading
import time
from collections.abc import Callable, Sequence

from sensorgraph.core.errors import SensorgraphError, TransientError
from sensorgraph.registry.store import Registry

log = logging.getLogger("sensorgraph")

SHARE_OF_TIME = 0.05  # that a job may take; for a large fleet it comes round less often
LONGEST_PAUSE = 300  # seconds

Problems = dict[str, str]  # by asset


def refresh_champions(registry: Registry, assets: Sequence[str]) -> Problems:
    problems: Problems = {}
    for number, asset in enumerate(assets):
        try:
            registry.refresh_cache(asset)
        except TransientError as error:  # it is the same for the rest
            return problems | dict.fromkeys(assets[number:], str(error))
        except Exception as error:  # whatever is wrong, the model in hand keeps scoring
            problems[asset] = str(error) if isinstance(error, SensorgraphError) else repr(error)
    return problems


def repeat(job: Callable[[], object], seconds: float, stopped: threading.Event) -> None:
    pause = seconds
    while not stopped.wait(pause):
        start = time.process_time()  # a job may hand its work to other threads
        job()
        pause = max(seconds, min((time.process_time() - start) / SHARE_OF_TIME, LONGEST_PAUSE))
