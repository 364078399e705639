"""Keep a stream for each asset, which follows the registry's `champion` alias."""

import logging
import threading
from contextlib import suppress
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path

from fastapi import HTTPException

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.history.asset_rows import display_zone
from sensorgraph.history.journal import Journal
from sensorgraph.history.row_store import RowStore
from sensorgraph.incidents.answers import open_ledger
from sensorgraph.incidents.ledger import Ledger
from sensorgraph.params import AssetSettings, Params
from sensorgraph.registry.store import Registry
from sensorgraph.scoring.live import LiveScorer
from sensorgraph.workspace.paths import AssetPaths
from sensorgraph_flows.monitoring.background import Problems, refresh_champions, repeat
from sensorgraph_flows.monitoring.stream import AssetStream
from sensorgraph_flows.monitoring.upkeep import CHECK_ROUNDS, recover_files
from sensorgraph_flows.notifications.channels import channels
from sensorgraph_flows.notifications.sender import OutboxSender
from sensorgraph_flows.service.posted import PostedRows

log = logging.getLogger("sensorgraph")


class ServedAssets:
    def __init__(self, root: Path, assets: list[str]) -> None:
        """Prepare to serve some assets.

        Once params.yaml is changed, it serves those that it lists.
        """
        self.root, self.registry, self.assets = root, Registry(root), assets
        self.registry_problems: Problems = {}
        self.stream_problems: Problems = {}
        self.demo: str | None = None  # what every page says, if this is the demo
        self.stopped = threading.Event()
        self.rounds = 0
        self._sender: OutboxSender | None = None
        self._params_modified: int | None = None
        self._lock = threading.Lock()

    @cached_property
    def journal(self) -> Journal:
        return Journal(self.root)

    @cached_property
    def ledger(self) -> Ledger:
        return open_ledger(self.root, self.assets)

    @cached_property
    def settings(self) -> dict[str, AssetSettings]:
        self._params_modified = (self.root / "params.yaml").stat().st_mtime_ns
        known = Params.load(self.root / "params.yaml").assets
        return {asset: known.get(asset, AssetSettings()) for asset in self.assets}

    @cached_property
    def posted(self) -> dict[str, PostedRows]:
        return {asset: self._opened(asset, own) for asset, own in self.settings.items()}

    @cached_property
    def streams(self) -> dict[str, AssetStream]:
        return {asset: posted.stream for asset, posted in self.posted.items()}

    def _opened(self, asset: str, settings: AssetSettings) -> PostedRows:
        stream = AssetStream(
            RowStore(AssetPaths(self.root, asset), settings.read, self.journal), channels()
        )
        return PostedRows(stream, f"the stream of {datetime.now(UTC):%Y-%m-%d %H:%M:%S}")

    def has(self, asset: str) -> bool:
        if asset not in self.streams:
            self.follow_params()
        return asset in self.streams

    def stream(self, asset: str) -> AssetStream:
        if not self.has(asset):
            raise HTTPException(404, f"there is no asset {asset!r}. See /assets.")
        return self.streams[asset]

    def zone(self, asset: str) -> str:
        return display_zone(self.stream(asset).paths, self.settings[asset].read.timezone)

    def follow_params(self) -> None:
        """Serve the assets that params.yaml lists, if it has changed.

        While it cannot be read, nothing changes.
        """
        file = self.root / "params.yaml"
        with self._lock, suppress(SensorgraphError, OSError):
            before = self.posted
            if (modified := file.stat().st_mtime_ns) == self._params_modified:
                return
            self._params_modified, settings = modified, dict(Params.load(file).assets)
            posted = {
                asset: before.get(asset) or self._opened(asset, own)
                for asset, own in settings.items()
            }
            # Other threads go on with the old mappings, so those are replaced and not changed.
            self.settings = self.settings | settings
            self.posted, self.streams = posted, {asset: own.stream for asset, own in posted.items()}
            self.assets = list(settings)
            if self._sender:
                self._sender.assets = self.assets
            for asset in posted.keys() - before.keys():
                posted[asset].stream.follow(self.registry.last_known(asset))

    @property
    def live(self) -> dict[str, LiveScorer]:
        return {asset: stream.live for asset, stream in self.streams.items() if stream.live}

    @property
    def problems(self) -> Problems:
        return self.registry_problems | self.stream_problems

    def start(self, seconds: float) -> None:
        for job in (self.ask_registry, self.maintain_streams):
            threading.Thread(target=repeat, args=(job, seconds, self.stopped), daemon=True).start()
        self._sender = OutboxSender(self.root, self.assets)
        self._sender.start(self.stopped)

    def stop(self) -> None:
        """Stop the background jobs, and record the last incidents."""
        self.stopped.set()
        self.maintain_streams(last=True)

    def refresh(self) -> None:
        self.ask_registry()
        self.maintain_streams()

    def ask_registry(self) -> None:
        self.follow_params()
        self.registry_problems = self._told(refresh_champions(self.registry, self.assets))

    def maintain_streams(self, last: bool = False) -> None:
        """Record incidents, flush rows and follow the champions, so that no request waits for a
        database.
        """
        problems = {}
        self.rounds += 1
        for asset, posted in self.posted.items():
            stream, before = posted.stream, posted.stream.champion
            try:
                try:
                    if posted.has_rows:
                        self._maintain(posted, last)
                finally:  # a ledger that is down must not hold up a new champion
                    stream.follow(self.registry.last_known(asset))
                if posted.has_rows and not posted.side and stream.champion != before:
                    stream.warm_up()
            except Exception as error:  # whatever is wrong, the model in hand keeps serving
                problems[asset] = str(error) if isinstance(error, SensorgraphError) else repr(error)
        self.stream_problems = self._told(problems)

    def _maintain(self, posted: PostedRows, last: bool) -> None:
        stream = posted.stream
        if self.rounds % CHECK_ROUNDS == 0:
            recover_files(stream.store)
        posted.record()
        if last:
            stream.save()
        stream.store.flush_if_due(at_once=last)

    def _told(self, problems: Problems) -> Problems:
        for text in sorted(set(problems.values()) - set(self.problems.values())):
            log.warning("%s", text)
        return problems
