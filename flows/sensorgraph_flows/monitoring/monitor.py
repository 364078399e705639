"""Keep every asset watched. Each has a thread, so that a source which hangs holds up no other."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from threadpoolctl import threadpool_limits

from sensorgraph.history.journal import Journal
from sensorgraph.history.row_store import Collection
from sensorgraph.params import Params
from sensorgraph.registry.store import Registry
from sensorgraph.workspace.health import MONITOR
from sensorgraph.workspace.identity import identity_of
from sensorgraph.workspace.locks import exclusively
from sensorgraph.workspace.paths import Place
from sensorgraph_flows.monitoring.background import Problems, renew_champions, repeat
from sensorgraph_flows.monitoring.poller import Watch
from sensorgraph_flows.notifications.sender import Courier

log = logging.getLogger("sensorgraph")

ALIAS_SECONDS = 5
LONGEST_WAIT = 60  # seconds that a single pass waits for late rows
LISTEN_SECONDS = 2  # for what a broker has kept
STOP_SECONDS = 5
AT_ONCE = 16  # assets in a single pass


class Monitor:
    def __init__(self, root: Path, params: Params, say: Callable[[str], None]) -> None:
        self.root, self.registry, self.assets = root, Registry(root), list(params.assets)
        journal, identity = Journal(root), identity_of(root)
        self.watches = [
            Watch(
                Collection(Place(root, asset), settings.read, journal),
                settings,
                self.registry,
                f"sensorgraph-{identity}-{asset}",
                say,
            )
            for asset, settings in params.assets.items()
        ]
        self.courier = Courier(root, self.assets)
        self.stopped = threading.Event()
        self.registry_problems: Problems = {}

    @property
    def rows(self) -> int:
        return sum(watch.rows for watch in self.watches)

    def once(self) -> list[str]:
        """All that is there now. Returns what went wrong."""
        with exclusively(self.root, MONITOR), threadpool_limits(1), ThreadPoolExecutor(AT_ONCE) as pool:
            self._renew_champions()

            def round_of(watches: Sequence[Watch]) -> None:
                list(pool.map(lambda watch: watch.round(patient=False), watches))

            round_of(self.watches)
            if listening := [watch for watch in self.watches if watch.is_listening]:
                time.sleep(LISTEN_SECONDS)
                round_of(listening)
            if holding := [watch for watch in self.watches if watch.feed and watch.feed.is_holding]:
                time.sleep(min(max(watch.feed.patience for watch in holding if watch.feed), LONGEST_WAIT))
                round_of(holding)
            for watch in self.watches:
                watch.close()
            self.courier.deliver()
        return [f"{w.place.asset}: {text}" for w in self.watches for text in w.problems] + self.courier.problems

    def run(self) -> None:
        """Until `stopped`."""
        with exclusively(self.root, MONITOR), threadpool_limits(1):
            _started(self._follow_registry)
            _started(self.courier.run, self.stopped)
            count = len(self.watches)
            threads = [_started(self._keep, watch, number / count) for number, watch in enumerate(self.watches)]
            self.stopped.wait()
            deadline = time.monotonic() + STOP_SECONDS
            for watch, thread in zip(self.watches, threads):
                thread.join(max(deadline - time.monotonic(), 0))
                if not thread.is_alive():  # otherwise its rows wait in the journal
                    watch.close()

    def _keep(self, watch: Watch, phase: float) -> None:
        """The assets take turns, rather than all asking at once."""
        due = time.monotonic() + phase * min(watch.pause, LONGEST_WAIT)
        while not self.stopped.wait(max(due - time.monotonic(), 0)):
            watch.round()
            due = max(due + watch.pause, time.monotonic() + watch.pause * bool(watch.failures))

    def _follow_registry(self) -> None:
        self._renew_champions()
        repeat(self._renew_champions, ALIAS_SECONDS, self.stopped)

    def _renew_champions(self) -> None:
        problems = renew_champions(self.registry, self.assets)
        collecting = {w.place.asset for w in self.watches if w.settings.source.collect and not w.station.champion}
        news = {text for asset, text in problems.items() if asset not in collecting}
        for text in sorted(news - set(self.registry_problems.values())):
            log.warning("%s", text)
        self.registry_problems = problems


def _started(work: Callable[..., None], *arguments: object) -> threading.Thread:
    thread = threading.Thread(target=work, args=arguments, daemon=True)
    thread.start()
    return thread
