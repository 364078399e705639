"""Poll one asset: fetch from its source, score its incoming files, and send what was found."""

import logging
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from sensorgraph.core.errors import SensorgraphError, TransientError
from sensorgraph.core.names import key
from sensorgraph.core.readings import match_sensors
from sensorgraph.core.time import SECOND, microseconds, tick_of
from sensorgraph.core.types import Json
from sensorgraph.history.progress import progress_of
from sensorgraph.history.row_store import RowStore
from sensorgraph.params import AssetSettings
from sensorgraph.registry.store import Registry
from sensorgraph.sources.catalogue import open_source
from sensorgraph.sources.contract import Client
from sensorgraph.sources.feed import Feed
from sensorgraph.workspace.health import SCORING
from sensorgraph.workspace.locks import Busy, run_lock
from sensorgraph_flows.monitoring.incoming import new_files, score_file
from sensorgraph_flows.monitoring.silence import SilenceDetector
from sensorgraph_flows.monitoring.stream import AssetStream
from sensorgraph_flows.notifications.channels import channels

log = logging.getLogger("sensorgraph")

LONGEST_BACK_OFF = 60  # seconds
SAVED_SECONDS = 2  # since a file was last written to; a newer one may be half there
# A warm-up holds days of rows. A fleet's would fill the memory if they all came at once.
AT_WORK = threading.Semaphore(2)
ON_FILES = threading.Lock()


class AssetPoller:
    def __init__(
        self, store: RowStore, settings: AssetSettings, registry: Registry, name: str, say: Callable[[str], None]
    ) -> None:
        """Prepare to poll. `name` is what a broker knows it by."""
        self.store, self.settings, self.registry, self.name, self.say = store, settings, registry, name, say
        self.paths = store.paths
        self.stream = AssetStream(store, channels(), "", remembers=False)
        self.silence = SilenceDetector(self.stream, settings.source.silent_after)
        self.feed: Feed | None = None
        self.failures = self.rows = self.rounds = 0
        self.problems: list[str] = []
        self.refused: dict[Path, tuple[float, str]] = {}  # files, as of when they were written
        self.progress: str | None = None

    @property
    def pause(self) -> float:
        """The seconds until the next round."""
        every = microseconds(self.settings.source.every) / SECOND
        return max(min(every * 2 ** max(min(self.failures - 1, 20), 0), LONGEST_BACK_OFF), every)

    @property
    def is_listening(self) -> bool:
        return bool(self.feed and self.feed.source.listens and not self.failures)

    def round(self, patient: bool = True) -> None:
        """Poll once. No step's failure stops the next. Unless `patient`, files are taken however new they are."""
        steps: list[Callable[[], Iterable[Json] | None]] = [
            lambda: self.stream.follow(self.registry.last_known(self.paths.asset)),
            self._fetch,
            self._listen,
            lambda: self._score_files(patient),
            self.stream.record,
            self.store.flush_if_due,
        ]
        problems = [problem for step in steps if (problem := self._attempt(step))]
        problems += [problem for _, problem in self.refused.values()]
        if self.feed and self.feed.future_timestamp:
            problems.append(
                f"a row is dated {self.feed.future_timestamp}, and waits until then. Check the source's clock."
            )
        self._report(problems)

    def close(self) -> None:
        if self.feed:
            self.feed.source.close()
        if problem := self._attempt(lambda: self.store.flush_if_due(at_once=True)):
            self._report([*self.problems, problem])
        self.store.note(due=None)

    def _attempt(self, step: Callable[[], Iterable[Json] | None]) -> str | None:
        try:
            for message in step() or ():
                self.say(f"{message['title']} ({message['incident']['id']})")
        except Exception as error:
            return str(error) if isinstance(error, SensorgraphError | OSError) else repr(error)
        return None

    def _fetch(self) -> Iterable[Json]:
        if not self.settings.source.url:
            return
        self.failures += 1
        self.feed = self.feed or self._open()
        for rows in self.feed.take():
            if why := self.store.clock_mismatch(rows):
                raise SensorgraphError(f"{rows.source}: its rows cannot follow the history, as {why}.")
            live = self.stream.live
            if live and len(rows.sensors) > 1 and not set(map(key, rows.sensors)) & set(map(key, live.model.sensors)):
                match_sensors(live.model.sensors, rows)  # another plant's rows must not join this one's history
            with AT_WORK:
                self.stream.take(rows)
            self.rows += len(rows)
            with suppress(SensorgraphError):  # the ledger is down, which the round's own record reports
                yield from self.silence.end(rows)
        self.failures = 0

    def _open(self) -> Feed:
        client = Client(self.name, self.paths.private("samples.jsonl"), self.settings.read)
        newest = self.store.newest()
        return Feed(open_source(self.settings.source, client), tick_of(newest) if isinstance(newest, str) else None)

    def _listen(self) -> Iterable[Json]:
        """Check for silence, unless rows may be on their way.

        After a restart, a broker's queue needs a round to come.
        """
        self.rounds += 1
        is_early = (self.feed and self.feed.is_holding) or (self.is_listening and self.rounds == 1)
        return self.silence.check() if self.settings.source.url and not is_early else ()

    def _score_files(self, patient: bool) -> Iterable[Json]:
        written = {file: file.stat().st_mtime for file in new_files(self.paths)}
        self.refused = {file: refusal for file, refusal in self.refused.items() if written.get(file) == refusal[0]}
        ready = [f for f, at in written.items() if not (patient and 0 <= time.time() - at < SAVED_SECONDS)]
        if not (files := [file for file in ready if file not in self.refused]):
            return
        if (champion := self.stream.champion) is None:
            raise SensorgraphError("its incoming files wait for a champion. Run `sensorgraph run`.")
        with suppress(Busy), ON_FILES, run_lock(self.paths.root, SCORING):
            for file in files:
                try:
                    rows, messages = score_file(self.store, champion, file, events_to=())
                    self.rows += rows
                    yield from messages
                except TransientError:
                    raise
                except SensorgraphError as error:
                    self.refused[file] = written[file], str(error)

    def _report(self, problems: list[str]) -> None:
        """Log each problem once, and keep it for `status` while it lasts."""
        for problem in problems:
            if problem not in self.problems:
                log.warning("%s: %s", self.paths.asset, problem)
        if self.problems and not problems:
            self.say(f"{self.paths.asset}: it works again.")
        self.problems = problems
        try:
            self.store.note(due=time.time() + self.pause, trouble=" ".join(problems) or None)
            progress = None if self.stream.live else progress_of(self.store, self.settings.source.collect)
        except SensorgraphError as error:
            return log.warning("%s", error)
        if progress and str(progress) != self.progress:
            self.progress = str(progress)
            self.say(f"{self.paths.asset}: {progress}")
