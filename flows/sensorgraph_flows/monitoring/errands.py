"""What the monitor and the service do beside scoring, where a slow server holds no row up."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from sensorgraph.errors import SensorgraphError, TransientError
from sensorgraph.registry.store import Registry
from sensorgraph.workspace.paths import WHOLE_WORKSPACE, Place
from sensorgraph_flows.monitoring import announcing, outbox
from sensorgraph_flows.monitoring.channels import channels

log = logging.getLogger("sensorgraph")

SHARE_OF_TIME = 0.05  # that an errand may take; for a large fleet it comes round less often
LONGEST_PAUSE = 300  # seconds
REPEAT_SECONDS = 60
DELIVER_SECONDS, LONGEST_BACK_OFF = 1, 60

Problems = dict[str, str]  # by asset


def renew_champions(registry: Registry, assets: Sequence[str]) -> Problems:
    problems: Problems = {}
    for number, asset in enumerate(assets):
        try:
            registry.renew_copy(asset)
        except TransientError as error:  # it is the same for the rest
            return problems | dict.fromkeys(assets[number:], str(error))
        except Exception as error:  # whatever is wrong, the model in hand keeps scoring
            problems[asset] = str(error) if isinstance(error, SensorgraphError) else repr(error)
    return problems


class Courier:
    def __init__(self, root: Path, assets: Sequence[str]) -> None:
        self.places = [Place(root, asset) for asset in (*assets, WHOLE_WORKSPACE)]
        self.repeated = float("-inf")
        self.problems: list[str] = []

    def deliver(self) -> None:
        problems: list[str] = []
        for channel in channels():
            failures = (found for place in self.places if (found := outbox.deliver_all(place, [channel])))
            problems += next(failures, [])  # the other assets would wait for it in vain
        if not problems and time.monotonic() - self.repeated > REPEAT_SECONDS:
            self.repeated = time.monotonic()
            problems += next(filter(None, map(announcing.repeat_alerts, self.places)), [])
        for problem in problems:
            if problem not in self.problems:
                log.warning("%s", problem)
        self.problems = problems

    def run(self, stopped: threading.Event) -> None:
        pause = DELIVER_SECONDS
        while not stopped.wait(pause):
            try:
                self.deliver()
            except Exception as error:  # messages must go on
                self.problems = [repr(error)]
                log.warning("%r", error)
            pause = min(2 * pause, LONGEST_BACK_OFF) if self.problems else DELIVER_SECONDS


def repeat(errand: Callable[[], object], seconds: float, stopped: threading.Event) -> None:
    pause = seconds
    while not stopped.wait(pause):
        start = time.process_time()  # an errand may hand its work to other threads
        errand()
        pause = max(seconds, min((time.process_time() - start) / SHARE_OF_TIME, LONGEST_PAUSE))
