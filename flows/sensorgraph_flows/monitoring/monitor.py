"""Keep every asset watched. Each has a thread, so that a source which hangs holds up no other."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from threadpoolctl import threadpool_limits

from sensorgraph.history.journal import Journal
from sensorgraph.history.row_store import RowStore
from sensorgraph.migrations.workspace_state import keep_broker_session
from sensorgraph.params import Params
from sensorgraph.registry.store import Registry
from sensorgraph.workspace.health import MONITOR
from sensorgraph.workspace.identity import identity_of_copy
from sensorgraph.workspace.locks import run_lock
from sensorgraph.workspace.paths import AssetPaths
from sensorgraph_flows.monitoring.background import Problems, refresh_champions, repeat
from sensorgraph_flows.monitoring.poller import AssetPoller
from sensorgraph_flows.notifications.sender import OutboxSender

log = logging.getLogger("sensorgraph")

ALIAS_SECONDS = 5
LONGEST_WAIT = 60  # seconds that a single pass waits for late rows
LISTEN_SECONDS = 2  # for what a broker has kept
STOP_SECONDS = 5
AT_ONCE = 16  # assets in a single pass


class Monitor:
    def __init__(self, root: Path, params: Params, say: Callable[[str], None]) -> None:
        say = _if_possible(say)
        self.root, self.registry, self.assets = root, Registry(root), list(params.assets)
        keep_broker_session(root)
        journal, identity = Journal(root), identity_of_copy(root)
        self.pollers = [
            AssetPoller(
                RowStore(AssetPaths(root, asset), settings.read, journal),
                settings,
                self.registry,
                f"sensorgraph-{identity}-{asset}",
                say,
            )
            for asset, settings in params.assets.items()
        ]
        self.sender = OutboxSender(root, self.assets)
        self.stopped = threading.Event()
        self.registry_problems: Problems = {}

    @property
    def rows(self) -> int:
        return sum(poller.rows for poller in self.pollers)

    def once(self) -> list[str]:
        """Take all that is there now, and return what went wrong."""
        with (
            run_lock(self.root, MONITOR),
            threadpool_limits(1),
            ThreadPoolExecutor(AT_ONCE) as pool,
        ):
            self._refresh_champions()

            def round_of(pollers: Sequence[AssetPoller]) -> None:
                list(pool.map(lambda poller: poller.round(patient=False), pollers))

            round_of(self.pollers)
            if listening := [poller for poller in self.pollers if poller.is_listening]:
                time.sleep(LISTEN_SECONDS)
                round_of(listening)
            if holding := [
                poller for poller in self.pollers if poller.feed and poller.feed.is_holding
            ]:
                time.sleep(
                    min(
                        max(poller.feed.patience for poller in holding if poller.feed), LONGEST_WAIT
                    )
                )
                round_of(holding)
            for poller in self.pollers:
                poller.close()
                poller.store.note(due=None)  # nobody expects it to go on
            self.sender.deliver()
        return [
            f"{w.paths.asset}: {text}" for w in self.pollers for text in w.problems
        ] + self.sender.problems

    def run(self) -> None:
        """Monitor every asset until `stopped`."""
        with run_lock(self.root, MONITOR), threadpool_limits(1):
            _started(self._follow_registry)
            self.sender.start(self.stopped)
            count = len(self.pollers)
            threads = [
                _started(self._keep, poller, number / count)
                for number, poller in enumerate(self.pollers)
            ]
            self.stopped.wait()
            deadline = time.monotonic() + STOP_SECONDS
            for poller, thread in zip(self.pollers, threads):
                thread.join(max(deadline - time.monotonic(), 0))
                if not thread.is_alive():  # otherwise its rows wait in the journal
                    poller.close()

    def _keep(self, poller: AssetPoller, phase: float) -> None:
        """Poll one asset until stopped. The assets take turns, rather than all asking at once."""
        due = time.monotonic() + phase * min(poller.pause, LONGEST_WAIT)
        while not self.stopped.wait(max(due - time.monotonic(), 0)):
            try:
                poller.round()
            except Exception as error:
                # an asset's thread must outlive anything, even its own report
                log.warning("%s: %r", poller.paths.asset, error)
            due = max(due + poller.pause, time.monotonic() + poller.pause * bool(poller.failures))

    def _follow_registry(self) -> None:
        self._refresh_champions()
        repeat(self._refresh_champions, ALIAS_SECONDS, self.stopped)

    def _refresh_champions(self) -> None:
        problems = refresh_champions(self.registry, self.assets)
        collecting = {
            w.paths.asset
            for w in self.pollers
            if w.settings.source.collect and not w.stream.champion
        }
        news = {text for asset, text in problems.items() if asset not in collecting}
        for text in sorted(news - set(self.registry_problems.values())):
            log.warning("%s", text)
        self.registry_problems = problems


def _if_possible(say: Callable[[str], None]) -> Callable[[str], None]:
    """Go on when the output has been closed, as by the end of a pipe."""

    def guarded(text: str) -> None:
        with suppress(OSError, ValueError):
            say(text)

    return guarded


def _started(work: Callable[..., None], *arguments: object) -> threading.Thread:
    thread = threading.Thread(target=work, args=arguments, daemon=True)
    thread.start()
    return thread
