"""Deliver the outboxes in the background, so that a slow channel holds up no row."""

import logging
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from sensorgraph.workspace.paths import WHOLE_WORKSPACE, AssetPaths
from sensorgraph_flows.notifications import digest, incident_messages, outbox
from sensorgraph_flows.notifications.channels import Alertmanager, Channel, channels

log = logging.getLogger("sensorgraph")
REPEAT_SECONDS = 60
DELIVER_SECONDS, LONGEST_BACK_OFF = 1, 60


class OutboxSender:
    """Sends to each recipient in a thread of its own."""

    def __init__(self, root: Path, assets: Sequence[str]) -> None:
        self.root, self.assets = root, assets
        self.channels = channels()
        self.routes = [
            (channel, recipient) for channel in self.channels for recipient in channel.recipients()
        ]
        self.repeated = float("-inf")
        self._problems: dict[Channel, list[str]] = {recipient: [] for _, recipient in self.routes}

    @property
    def all_paths(self) -> list[AssetPaths]:
        return [AssetPaths(self.root, asset) for asset in (*self.assets, WHOLE_WORKSPACE)]

    @property
    def problems(self) -> list[str]:
        return [problem for problems in self._problems.values() for problem in problems]

    def deliver(self) -> None:
        with ThreadPoolExecutor(len(self.routes) or 1) as pool:
            list(pool.map(lambda route: self._deliver(*route), self.routes))

    def start(self, stopped: threading.Event) -> None:
        """Deliver in the background, until `stopped`."""
        for route in self.routes:
            threading.Thread(
                target=self._keep_delivering, args=(*route, stopped), daemon=True
            ).start()

    def _keep_delivering(
        self, channel: Channel, recipient: Channel, stopped: threading.Event
    ) -> None:
        pause = DELIVER_SECONDS
        while not stopped.wait(pause):
            self._deliver(channel, recipient)
            pause = (
                min(2 * pause, LONGEST_BACK_OFF) if self._problems[recipient] else DELIVER_SECONDS
            )

    def _deliver(self, channel: Channel, recipient: Channel) -> None:
        try:
            digest.post_if_due(self.root, self.channels)
            failures = (
                found
                for paths in self.all_paths
                if (found := outbox.deliver_to(paths, channel, recipient))
            )
            problems = next(failures, [])  # the other assets would wait for it in vain
            if (
                isinstance(channel, Alertmanager)
                and not problems
                and time.monotonic() - self.repeated > REPEAT_SECONDS
            ):
                self.repeated = time.monotonic()
                problems += next(
                    filter(None, map(incident_messages.repeat_alerts, self.all_paths)), []
                )
        except Exception as error:  # messages must go on
            problems = [repr(error)]
        for problem in problems:
            if problem not in self._problems[recipient]:
                log.warning("%s", problem)
        self._problems[recipient] = problems
