"""A station for each asset, which follows the registry's `champion` alias."""

import logging
import threading
from collections.abc import Callable
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.history.journal import Journal
from sensorgraph.history.row_store import Collection
from sensorgraph.params import AssetSettings, Params
from sensorgraph.registry.store import Registry
from sensorgraph.scoring.live import Live
from sensorgraph.workspace.paths import Place
from sensorgraph_flows.monitoring.background import Problems, renew_champions, repeat
from sensorgraph_flows.monitoring.stream import Station
from sensorgraph_flows.notifications.channels import channels
from sensorgraph_flows.notifications.sender import Courier

log = logging.getLogger("sensorgraph")


class Champions:
    def __init__(self, root: Path, assets: list[str]) -> None:
        self.root, self.registry, self.assets = root, Registry(root), assets
        self.of_the_registry: Problems = {}
        self.of_the_stations: Problems = {}
        self.stopped = threading.Event()

    @cached_property
    def settings(self) -> dict[str, AssetSettings]:
        known = Params.load(self.root / "params.yaml").assets
        return {asset: known.get(asset, AssetSettings()) for asset in self.assets}

    @cached_property
    def stations(self) -> dict[str, Station]:
        journal, recording = Journal(self.root), f"the stream of {datetime.now(UTC):%Y-%m-%d %H:%M:%S}"
        collections = (Collection(Place(self.root, asset), own.read, journal) for asset, own in self.settings.items())
        return {one.place.asset: Station(one, channels(), recording, remembers=True) for one in collections}

    @property
    def live(self) -> dict[str, Live]:
        return {asset: station.live for asset, station in self.stations.items() if station.live}

    @property
    def problems(self) -> Problems:
        return self.of_the_registry | self.of_the_stations

    def start(self, seconds: float) -> None:
        errands: list[Callable[[], None]] = [
            lambda: repeat(self.ask_registry, seconds, self.stopped),
            lambda: repeat(self.tend, seconds, self.stopped),
            lambda: Courier(self.root, self.assets).run(self.stopped),
        ]
        for errand in errands:
            threading.Thread(target=errand, daemon=True).start()

    def stop(self) -> None:
        """The incidents since the last look are not lost."""
        self.stopped.set()
        self.tend(last=True)

    def refresh(self) -> None:
        self.ask_registry()
        self.tend()

    def ask_registry(self) -> None:
        self.of_the_registry = self._told(renew_champions(self.registry, self.assets))

    def tend(self, last: bool = False) -> None:
        """It is done here, as no request should wait for a database."""
        problems = {}
        for asset, station in self.stations.items():
            try:
                try:
                    if station.is_warm:
                        station.record()
                        station.collection.shelve_if_due(at_once=last)
                finally:  # a ledger that is down must not hold up a new champion
                    station.follow(self.registry.last_known(asset))
            except Exception as error:  # whatever is wrong, the model in hand keeps serving
                problems[asset] = str(error) if isinstance(error, SensorgraphError) else repr(error)
        self.of_the_stations = self._told(problems)

    def _told(self, problems: Problems) -> Problems:
        for text in sorted(set(problems.values()) - set(self.problems.values())):
            log.warning("%s", text)
        return problems
