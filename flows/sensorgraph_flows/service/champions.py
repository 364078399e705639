"""A live stream for each asset, which follows the registry's `champion` alias and records its incidents."""

import logging
import threading
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path

from sensorgraph.errors import SensorgraphError
from sensorgraph.incidents.answers import open_ledger
from sensorgraph.incidents.following import Follower
from sensorgraph.incidents.ledger import Ledger
from sensorgraph.registry.store import CHAMPION, Registry
from sensorgraph.scoring.live import Live
from sensorgraph.scoring.model import Model
from sensorgraph.workspace.health import note_newest_row
from sensorgraph.workspace.paths import Place
from sensorgraph.workspace.storage import Json

log = logging.getLogger("sensorgraph")


class Champions:
    def __init__(self, root: Path, assets: list[str]) -> None:
        self.registry, self.assets = Registry(root), assets
        self.live: dict[str, Live] = {}
        self.problems: dict[str, str] = {}
        self.root = root
        self.recorded_to: dict[str, int | str | None] = {}
        self.recording = f"the stream of {datetime.now(UTC):%Y-%m-%d %H:%M:%S}"
        self.stopped = threading.Event()

    @cached_property
    def ledger(self) -> Ledger:
        return Ledger.of(self.root)

    def follow(self, seconds: float) -> None:
        while not self.stopped.wait(seconds):
            self.refresh()

    def stop(self) -> None:
        """The incidents since the last look are not lost."""
        self.stopped.set()
        for asset in list(self.live):
            try:
                self.record(asset)
            except SensorgraphError as error:
                log.warning("%s", error)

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
            version, model = self.registry.champion(asset)
            self.live[asset] = Live(version, model, self._lasting(asset, model))
            return
        try:
            self.record(asset)
        finally:  # a ledger that is down must not hold up a new champion
            if self.registry.aliases(asset).get(CHAMPION, live.version) != live.version:
                version, model = self.registry.champion(asset)
                live.swap(version, model, self._lasting(asset, model))

    def record(self, asset: str) -> None:
        """Enter the stream's incidents in the ledger. It is done here, as no request should wait for a database."""
        follower = Follower(self.ledger, asset)
        self.recorded_to[asset] = follower.record_live(self.live[asset], self.recorded_to.get(asset), self.recording)
        note_newest_row(Place(self.root, asset), "service", self.recorded_to[asset])

    def _lasting(self, asset: str, model: Model) -> list[Json]:
        try:
            return Follower(open_ledger(self.root, [asset]), asset).to_resume(model, timed=True)
        except SensorgraphError as error:  # it scores all the same, and finds them again
            log.warning("%s", error)
            return []
