"""A live stream for each asset, which follows the registry's `champion` alias."""

import logging
import threading
from pathlib import Path

from sensorgraph.errors import SensorgraphError
from sensorgraph.registry.store import CHAMPION, Registry
from sensorgraph.scoring.live import Live

log = logging.getLogger("sensorgraph")


class Champions:
    def __init__(self, root: Path, assets: list[str]) -> None:
        self.registry, self.assets = Registry(root), assets
        self.live: dict[str, Live] = {}
        self.problems: dict[str, str] = {}
        self.stopped = threading.Event()

    def follow(self, seconds: float) -> None:
        while not self.stopped.wait(seconds):
            self.refresh()

    def refresh(self) -> None:
        for asset in self.assets:
            try:
                self._refresh(asset)
                self.problems.pop(asset, None)
            except Exception as error:  # whatever is wrong, the model in hand keeps serving
                message = str(error) if isinstance(error, SensorgraphError) else repr(error)
                if self.problems.get(asset) != message:
                    log.warning("%s", message)
                self.problems[asset] = message

    def _refresh(self, asset: str) -> None:
        live = self.live.get(asset)
        if live is None:
            self.live[asset] = Live(*self.registry.champion(asset))
        elif self.registry.aliases(asset).get(CHAMPION, live.version) != live.version:
            live.swap(*self.registry.champion(asset))
