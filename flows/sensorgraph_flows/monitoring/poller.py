"""Poll one asset: fetch from its source, score its incoming files, and send what was found."""

import logging
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from sensorgraph.core.errors import SensorgraphError, storable
from sensorgraph.core.names import key
from sensorgraph.core.readings import Readings, match_sensors
from sensorgraph.core.time import SECOND, microseconds, tick_of
from sensorgraph.core.types import Json
from sensorgraph.history.intake import Intake, each_time_once
from sensorgraph.history.parquet_store import Partition
from sensorgraph.history.progress import progress_of
from sensorgraph.history.row_store import RowStore
from sensorgraph.incidents.answers import check_ledger
from sensorgraph.params import AssetSettings
from sensorgraph.registry.store import Registry
from sensorgraph.sources.catalogue import open_source
from sensorgraph.sources.contract import Client
from sensorgraph.sources.feed import Feed
from sensorgraph.workspace.health import SCORING
from sensorgraph.workspace.locks import Busy, run_lock
from sensorgraph_flows.monitoring.incoming import BadFile, score_file
from sensorgraph_flows.monitoring.incoming_folder import IncomingFolder, Stamp
from sensorgraph_flows.monitoring.silence import SilenceDetector
from sensorgraph_flows.monitoring.stream import AssetStream
from sensorgraph_flows.monitoring.upkeep import CHECK_ROUNDS, recover_files
from sensorgraph_flows.notifications.channels import channels

log = logging.getLogger("sensorgraph")

LONGEST_BACK_OFF = 60  # seconds
SAVED_SECONDS = 2  # since a file was last written to; a newer one may be half there
# A warm-up holds days of rows. A fleet's would fill the memory if they all came at once.
AT_WORK = threading.Semaphore(2)
ON_FILES = threading.Lock()


class AssetPoller:
    def __init__(
        self,
        store: RowStore,
        settings: AssetSettings,
        registry: Registry,
        name: str,
        say: Callable[[str], None],
    ) -> None:
        """Prepare to poll. `name` is what a broker knows it by."""
        self.store = store
        self.settings = settings
        self.registry = registry
        self.name = name
        self.say = say
        self.paths = store.paths
        self.stream = AssetStream(store, channels())
        self.incoming = IncomingFolder(store)
        self.silence = SilenceDetector(self.stream, settings.source.silent_after)
        self.feed: Feed | None = None
        self.failures = self.rows = self.rounds = 0
        self.problems: list[str] = []
        self.refused: dict[Path, tuple[Stamp, str]] = {}  # files, as they were, with the cause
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
        """Poll once. No step's failure stops the next.

        Unless `patient`, files are taken however new they are.
        """
        steps: list[Callable[[], Iterable[Json] | None]] = [
            lambda: self.stream.follow(self.registry.last_known(self.paths.asset)),
            self._check,
            self._fetch,
            self._listen,
            lambda: self._score_files(patient),
            self.stream.record,
            self.store.flush_if_due,
        ]
        problems = [problem for step in steps if (problem := self._attempt(step))]
        problems += [problem for _, problem in self.refused.values()]
        self._report(list(dict.fromkeys(problems + (self.feed.problems if self.feed else []))))

    def close(self) -> None:
        if self.feed:
            self.feed.source.close()
        for step in (
            self._note_notices,
            self.stream.save,
            lambda: self.store.flush_if_due(at_once=True),
        ):
            if problem := self._attempt(step):
                self._report([*self.problems, problem])

    def _attempt(self, step: Callable[[], Iterable[Json] | None]) -> str | None:
        try:
            for message in step() or ():
                self.say(f"{message['title']} ({message['incident']['id']})")
        except Exception as error:
            return storable(
                str(error) if isinstance(error, SensorgraphError | OSError) else repr(error)
            )
        return None

    def _check(self) -> None:
        if self.rounds % CHECK_ROUNDS == 0:
            recover_files(self.store, self._fetch_again)
            check_ledger(self.stream.reporter.ledger, self.paths, self.store.journal)

    def _fetch(self) -> Iterable[Json]:
        if not self.settings.source.url:
            return
        self.failures += 1
        feed = self._opened()
        feed.after = self.store.fetched()
        try:
            for rows in feed.take():
                if len(new := self._take(rows).new):
                    # the ledger is down, which the round's own record reports
                    with suppress(SensorgraphError):
                        yield from self.silence.end(new)
            self.failures = 0
            self._recheck(feed)
        finally:
            self._note_notices()

    def _recheck(self, feed: Feed) -> None:
        """Read the source's last rows again now and then, for any that came late or were
        corrected.
        """
        if (span := feed.recheck_span()) and (end := self.store.fetched()):
            start = max(end - span, self.store.joins_after())
            for rows in feed.again(start, end):
                # or two records of one time would count as a correction again
                self._take(each_time_once(rows)[0])

    def _fetch_again(self, lost: Partition) -> int:
        pages = self._opened().again(lost.first - 1, lost.last) if self.settings.source.url else ()
        return sum(len(intake.past) + len(intake.new) for intake in map(self._take, pages))

    def _take(self, rows: Readings) -> Intake:
        if why := self.store.clock_mismatch(rows):
            raise SensorgraphError(f"{rows.source}: its rows cannot follow the history, as {why}.")
        live = self.stream.live
        if (
            live
            and len(rows.sensors) > 1
            and not set(map(key, rows.sensors)) & set(map(key, live.model.sensors))
        ):
            # another plant's rows must not join this one's history
            match_sensors(live.model.sensors, rows)
        with AT_WORK:
            intake = self.stream.take(rows, from_source=True).intake
        self.rows += len(intake.new) + len(intake.past)
        return intake

    def _opened(self) -> Feed:
        if self.feed is None:
            self._skip_what_was_exported()
            client = Client(self.name, self.paths.private("samples.jsonl"), self.settings.read)
            self.feed = Feed(open_source(self.settings.source, client), None)
        return self.feed

    def _skip_what_was_exported(self) -> None:
        """Move the source's position to the end of the user's own files, if those have gone past
        it.
        """
        end = (self.store.exported() or [None])[-1]
        if isinstance(end, str) and tick_of(end) > (self.store.fetched() or 0):
            self.store.note(fetched=end)

    def _note_notices(self) -> None:
        for notice in self.feed.source.take_notices() if self.feed else ():
            if self.store.state.notices.get(notice.topic, {}).get("text") != notice.text:
                log.warning("%s: %s", self.paths.asset, notice.text)
            self.store.notice(notice.topic, notice.text, notice.counts)

    def _listen(self) -> Iterable[Json]:
        """Check for silence, unless rows may be on their way.

        After a restart, a broker's queue needs a round to come.
        """
        self.rounds += 1
        is_early = (self.feed and self.feed.is_holding) or (self.is_listening and self.rounds == 1)
        return self.silence.check() if self.settings.source.url and not is_early else ()

    def _score_files(self, patient: bool) -> Iterable[Json]:
        stamps = self.incoming.new_files()
        self.refused = {
            file: refusal
            for file, refusal in self.refused.items()
            if stamps.get(file) == refusal[0]
        }
        ages = {
            file: time.time() - stamp[1] / 1e9
            for file, stamp in stamps.items()
            if file not in self.refused
        }
        if not (
            files := [
                file for file, age in ages.items() if not (patient and 0 <= age < SAVED_SECONDS)
            ]
        ):
            return
        if self.stream.champion is None:
            raise SensorgraphError("its incoming files wait for a champion. Run `sensorgraph run`.")
        with suppress(Busy), ON_FILES, run_lock(self.paths.root, SCORING):
            for file in files:
                try:
                    rows, messages = score_file(self.stream, file)
                except BadFile as error:
                    self.refused[file] = stamps[file], str(error)
                    continue
                self.rows += rows
                yield from messages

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
            progress = (
                None if self.stream.live else progress_of(self.store, self.settings.source.collect)
            )
        except SensorgraphError as error:
            return log.warning("%s", error)
        if progress and str(progress) != self.progress:
            self.progress = str(progress)
            self.say(f"{self.paths.asset}: {progress}")
