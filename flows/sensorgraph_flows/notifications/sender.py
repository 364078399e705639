"""Deliver the outboxes in the background, so that a slow channel holds up no row."""

import logging
import threading
import time
from collections.abc import Sequence
from pathlib import Path

from sensorgraph.workspace.paths import WHOLE_WORKSPACE, AssetPaths
from sensorgraph_flows.notifications import incident_messages, outbox
from sensorgraph_flows.notifications.channels import channels

log = logging.getLogger("sensorgraph")
REPEAT_SECONDS = 60
DELIVER_SECONDS, LONGEST_BACK_OFF = 1, 60


class OutboxSender:
    def __init__(self, root: Path, assets: Sequence[str]) -> None:
        self.all_paths = [AssetPaths(root, asset) for asset in (*assets, WHOLE_WORKSPACE)]
        self.repeated = float("-inf")
        self.problems: list[str] = []

    def deliver(self) -> None:
        problems: list[str] = []
        for channel in channels():
            failures = (found for paths in self.all_paths if (found := outbox.deliver_all(paths, [channel])))
            problems += next(failures, [])  # the other assets would wait for it in vain
        if not problems and time.monotonic() - self.repeated > REPEAT_SECONDS:
            self.repeated = time.monotonic()
            problems += next(filter(None, map(incident_messages.repeat_alerts, self.all_paths)), [])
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
