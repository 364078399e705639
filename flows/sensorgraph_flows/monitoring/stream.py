"""Store an asset's new rows wherever they come from, score them, and report their incidents."""

import logging
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

from filelock import FileLock

from sensorgraph.core.errors import listed
from sensorgraph.core.names import key
from sensorgraph.core.readings import Readings
from sensorgraph.core.time import LATEST, iso, tick_of
from sensorgraph.core.types import Json
from sensorgraph.history.intake import Intake
from sensorgraph.history.journal import CollectionState, Entry
from sensorgraph.history.row_store import RowStore
from sensorgraph.incidents.incident import Incident
from sensorgraph.incidents.sightings import Sightings
from sensorgraph.lifecycle.recorder import interval_of
from sensorgraph.registry.store import CachedChampion
from sensorgraph.scoring.live import LiveResult, LiveScorer
from sensorgraph.scoring.model import Model
from sensorgraph_flows.monitoring.reporter import IncidentReporter
from sensorgraph_flows.monitoring.warm_up import key_of, replayed, scorer_from_before, warm_up_span
from sensorgraph_flows.notifications.channels import Channel
from sensorgraph_flows.notifications.incident_messages import MessageContext

log = logging.getLogger("sensorgraph")

# Between saved states. More writes less, and replays more after a kill or a late row.
SAVE_SECONDS, SAVE_ROWS = 600, 5000
MOST_UNWATCHED = 1000


@dataclass(frozen=True)
class Taken:
    intake: Intake
    answer: LiveResult | None  # for its new rows, if there is a champion


class AssetStream:
    """The one path of an asset's new rows.

    Its scorer has seen exactly the stored rows, in order. So it can be restored from a saved state
    and the rows since: after a restart, after another process has stored rows, and after a row has
    come late.
    """

    def __init__(self, store: RowStore, channels: Sequence[Channel]) -> None:
        self.store = store
        self.paths = store.paths
        self.reporter = IncidentReporter(store, channels)
        self.champion: CachedChampion | None = None
        self.live: LiveScorer | None = None
        # of the rows that the scorer has seen; None while it is cold
        self._revision: int | None = None
        self._sighted: list[Incident] | None = None  # its incidents when they were last entered
        self._is_followed = False  # the ledger knows what its model has learned
        self._unsaved_rows, self._saved_at = 0, time.monotonic()
        self._lock, self._file_lock = threading.RLock(), FileLock(self.paths.private("stream.lock"))
        self._recording_lock = FileLock(self.paths.private("recording.lock"))

    def follow(self, champion: CachedChampion | None) -> None:
        """Score with this model from now on."""
        if champion is None or champion == self.champion:
            return
        model = champion.load()
        with self._lock:
            self.champion = champion
            self.live = LiveScorer(champion.version, model, remembers=False)
            self._revision, self._sighted, self._is_followed = None, None, False

    def take(self, rows: Readings, from_source: bool = False) -> Taken:
        """Judge, score and store rows.

        Without a champion, they are only stored. `clock_mismatch` must pass them.
        """
        with self._alone():
            step = self.live.model.preparation.timing.interval if self.live else None
            intake, answer = self.store.judge(rows, step, from_source), None
            if self.live and len(intake.new):
                live = self._caught_up()
                answer = live.push(live.model.own(intake.new))
                self._unsaved_rows += len(intake.new)
            changed = (
                intake.past.clock[intake.past.clock > self.reach()].tolist()
                if len(intake.past)
                else []
            )
            with self.store.writing() as entry:
                self.store.keep(
                    entry, intake, answer.scores.to_rows() if answer else (), from_source
                )
                self._note_unwatched(entry.state, rows.sensors)
                if changed:
                    entry.rewind(iso(changed[0], rows.utc))
                elif answer and (
                    self._unsaved_rows >= SAVE_ROWS
                    or time.monotonic() - self._saved_at > SAVE_SECONDS
                ):
                    self._save(entry)
            return Taken(intake, answer)

    def record(self, file: str | None = None) -> list[Json]:
        """Enter the incidents of the stored rows in the ledger, and leave messages of them.

        Returns those.
        """
        if (live := self.live) is None:
            return []
        with self._recording_lock:
            if not self._is_followed:
                self.reporter.ledger.rename_sensors(
                    self.paths.asset, live.model.preparation.read.renamed
                )
                self.reporter.ledger.follow_champion(
                    self.paths.asset, live.model.preparation.learned_verdicts
                )
                self._is_followed = True
            state = self.store.state
            if state.newest == state.recorded and not state.rescore_from:
                return self.reporter.tell([], MessageContext(live.version))
            with self._alone():
                live, state = self._caught_up(), self.store.state
                incidents = live.incidents()
                context = MessageContext(live.version, live.events(), file)
            messages = self._enter(live, incidents, state, context)
            with self._lock, self.store.writing() as entry:
                if entry.state.revision == state.revision:
                    entry.state.recorded, entry.state.rescore_from = state.newest, None
                    live.forget(incidents)
            self._sighted = incidents
            return messages

    def save(self) -> None:
        """Save the scorer's state, as before a stop."""
        with self._alone(), self.store.writing() as entry:
            if self._unsaved_rows and self._revision == entry.state.revision:
                self._save(entry)

    def note_unwatched(self, columns: Sequence[str]) -> None:
        with self.store.writing() as entry:
            self._note_unwatched(entry.state, columns)

    def warm_up(self) -> None:
        with self._alone():
            if self.live:
                self._caught_up()

    def scorer_before(self, tick: int) -> LiveScorer:
        """Make another scorer, which has seen the stored rows before a tick."""
        assert self.champion and self.live
        live, begin = scorer_from_before(
            tick, self.champion, self.live.model, self.store, self.reporter
        )
        live.dismiss(self.reporter.dismissed(timed=True))
        list(replayed(live, self.store, begin, tick - 1))
        return live

    def reach(self) -> int:
        """Return the time after which a late row is still scored.

        An older one only joins the history.
        """
        if self.live is None or not isinstance(newest := self.store.newest(), str):
            return LATEST
        model, exported = self.live.model, self.store.exported()
        reach = min(tick_of(model.preparation.period[1]), tick_of(newest) - warm_up_span(model))
        return max(reach, tick_of(exported[1])) if exported else reach

    @contextmanager
    def _alone(self) -> Iterator[None]:
        """Keep other threads and processes from the asset's rows."""
        with self._lock, self._file_lock:
            try:
                yield
            except BaseException:  # the scorer may have seen rows that were not stored
                self._revision = None
                raise

    def _caught_up(self) -> LiveScorer:
        """Return the scorer, once it has seen all stored rows."""
        assert self.live is not None
        state, latest = self.store.state, self.live.latest
        newest = tick_of(state.newest) if state.newest else latest
        if self._revision != state.revision or (latest is not None and latest > (newest or 0)):
            self._restore(state)
        self.live.dismiss(self.reporter.dismissed(timed=True))
        if state.newest and self.live.latest != newest:  # another process has stored rows
            start = (
                tick_of(state.first or state.newest)
                if self.live.latest is None
                else self.live.latest + 1
            )
            self._unsaved_rows += sum(map(len, replayed(self.live, self.store, start, LATEST)))
        return self.live

    def _restore(self, state: CollectionState) -> None:
        """Build the scorer anew. The rows from a late one on get new scores."""
        assert self.champion and self.live
        self._revision = None
        changed = tick_of(state.rescore_from) if state.rescore_from else LATEST
        self.live = live = self.scorer_before(changed)
        name, newest = key_of(self.champion), self.store.newest()
        with self.store.writing() as entry:
            if not state.scored_by or state.scored_by[0] != name:
                entry.state.scored_by = name, newest if isinstance(newest, str) else None
                entry.state.recorded = _looked_at(live.model, state.recorded, newest)
            self._save(entry)
        for scores in replayed(live, self.store, changed, LATEST):
            with self.store.writing() as entry:
                self.store.rescore(entry, scores.to_rows(), scores.utc)
            self._unsaved_rows += len(scores)
        self._revision = state.revision

    def _save(self, entry: Entry) -> None:
        assert self.champion and self.live
        if self.live.latest is not None:
            entry.save_snapshot(key_of(self.champion), self.live.latest, self.live.snapshot())
        self._unsaved_rows, self._saved_at = 0, time.monotonic()

    def _enter(
        self,
        live: LiveScorer,
        incidents: list[Incident],
        state: CollectionState,
        context: MessageContext,
    ) -> list[Json]:
        """Enter the scorer's incidents in the ledger, as far as they may have changed."""
        if state.newest is None:
            return []
        timing = live.model.preparation.timing
        # a period is only scored once the next has begun
        unscored = (timing.interval or 0) * timing.resample
        since = tick_of(state.recorded or 0) - unscored
        sightings = Sightings(
            incidents, interval_of(live.model, timed=True), since, live.last_scored
        )
        if state.rescore_from:
            unchanged = tick_of(state.rescore_from) - unscored - 1
            # What an earlier champion found stands, whatever this one makes of the same rows.
            took_over = tick_of(state.scored_by[1] or 0) if state.scored_by else LATEST
            return self.reporter.enter(
                replace(sightings, since=min(since, unchanged)), context, max(unchanged, took_over)
            )
        if self._sighted is not None:
            news = [
                one
                for one in incidents
                if one.is_open or tick_of(one.seen) > since or one not in self._sighted
            ]
            if not news:
                return self.reporter.tell([], context)
            first = min(tick_of(one.start) for one in news)
            sightings = replace(
                sightings, incidents=[one for one in incidents if tick_of(one.seen) >= first]
            )
        return self.reporter.enter(sightings, context)

    def _note_unwatched(self, state: CollectionState, columns: Sequence[str]) -> None:
        """Tell of each column that the champion does not watch, once."""
        if (
            self.live is None
            or columns == self.live.model.sensors
            or len(state.unwatched) >= MOST_UNWATCHED
        ):
            return
        known = set(
            map(
                key,
                [
                    *self.live.model.sensors,
                    *self.live.model.preparation.read.renamed,
                    *state.unwatched,
                ],
            )
        )
        if new := [name for name in columns if key(name) not in known]:
            text = f"There is a new column, {listed(new)}. The champion does not watch it."
            state.unwatched += new[:MOST_UNWATCHED]
            state.notice("new column", text)
            log.warning("%s: %s", self.paths.asset, text)


def _looked_at(model: Model, recorded: str | None, newest: int | str | None) -> str | None:
    """Return up to which row a model that takes over need not look for new incidents."""
    if not isinstance(newest, str):
        return None
    known = max(tick_of(model.preparation.period[1]), tick_of(recorded or 0))
    return iso(min(known, tick_of(newest)), newest.endswith("Z"))
