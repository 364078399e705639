"""Score an asset's new rows wherever they come from, store them, and record and announce their incidents."""

import logging
import threading
from collections.abc import Sequence

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.readings import Readings
from sensorgraph.core.time import tick_of
from sensorgraph.core.types import Json
from sensorgraph.history.row_store import RowStore
from sensorgraph.incidents.answers import open_ledger
from sensorgraph.incidents.incident import Incident
from sensorgraph.incidents.ledger import Ledger, Sightings
from sensorgraph.incidents.review import Review
from sensorgraph.incidents.silences import dismissals_among
from sensorgraph.lifecycle.recorder import IncidentRecorder, dismissals_on_clock, interval_of, warm_up_rows
from sensorgraph.registry.store import CachedChampion
from sensorgraph.scoring.live import KEPT_ROWS, LiveResult, LiveScorer
from sensorgraph.scoring.model import Model
from sensorgraph_flows.notifications import incident_messages
from sensorgraph_flows.notifications.channels import Channel

log = logging.getLogger("sensorgraph")

REFUSED = ("late", "repeated")


class AssetStream:
    """The one path of an asset's new rows.

    Its scoring state is not stored. Before its first rows it replays those that were kept before them.
    """

    def __init__(self, store: RowStore, channels: Sequence[Channel], recording: str, remembers: bool) -> None:
        """Start without a model.

        `recording` names rows without times. One that `remembers` stays warm on rows that cannot be kept.
        """
        self.store, self.paths, self.channels = store, store.paths, channels
        self.recording, self.remembers = recording, remembers
        self.champion: CachedChampion | None = None
        self.live: LiveScorer | None = None
        self.is_warm = False
        self.recorded: int | str | None = None  # the incidents up to this row are in the ledger
        self.sighted: list[Incident] | None = None  # and these were the stream's then
        self.warned: str | None = None
        self.lock, self.recording_lock = threading.RLock(), threading.Lock()
        self._ledger: Ledger | None = None
        self._review_stamp: tuple[int, int] | None = None
        self._answered: list[Incident] = []  # as the review had them then

    @property
    def ledger(self) -> Ledger:
        self._ledger = self._ledger or open_ledger(self.paths.root, [self.paths.asset])
        return self._ledger

    def follow(self, champion: CachedChampion | None) -> None:
        """Score with this model from now on."""
        if champion is None or champion == self.champion:
            return
        model = Model.load(champion.folder)
        with self.lock:
            if self.live and self.is_warm and self.remembers:
                newest = tick_of(self.live.incidents()[1] or 0)
                self.live.swap(champion.version, model, *self._resume_point(model, 0, newest))
            else:
                self.live, self.is_warm = LiveScorer(champion.version, model, remembers=self.remembers), False
            self.champion, self.sighted = champion, None

    def take(self, rows: Readings, final: bool = False) -> LiveResult | None:
        """Score and store rows. Without a champion, they are only stored."""
        with self.lock:
            answer, rows = None, self.store.forward_filled(rows)
            if self.live:
                if not self.is_warm:
                    self._warm_up(self.live, rows)
                self.live.dismiss(self._dismissed(timed=rows.time is not None))
                answer = self.live.push(self.live.model.own(rows), final)
            try:
                self._keep(rows, answer)
            except BaseException:  # they will come again, and must not be late then
                self.is_warm = False
                raise
            return answer

    def reset(self) -> None:
        with self.lock:
            assert self.live is not None
            self.live.reset()
            self.is_warm, self.recorded = True, None

    def record(self, file: str | None = None) -> list[Json]:
        """Enter the stream's incidents in the ledger, and leave messages of them. Returns those."""
        with self.recording_lock:
            if (live := self.live) is None:
                return []
            with self.lock:
                (incidents, newest), since = live.incidents() if self.is_warm else ([], None), self.recorded
            has_changed = newest is not None and newest != since and incidents != self.sighted
            messages = []
            if self.sighted is None:
                self.ledger.follow_champion(self.paths.asset, live.model.preparation.learned_verdicts)
            if has_changed or incident_messages.has_open_announcements(self.paths):
                news = self._enter(live.model, incidents, since, newest) if has_changed and newest is not None else []
                context = incident_messages.MessageContext(live.version, live.events(), file)
                known = self.ledger.incidents(self.paths.asset)
                messages = incident_messages.announce(self.paths, known, news, context, self.channels)
            if newest is not None and newest != since:
                self.recorded, self.sighted = newest, incidents
                if newest == self.store.state.newest:
                    self.store.note(recorded=newest)
            return messages

    def _enter(self, model: Model, incidents: list[Incident], since: int | str | None, newest: int | str) -> list[str]:
        """Enter incidents in the ledger, and return the ids of all that showed since then, whoever found them first."""
        timed = isinstance(newest, str)
        after = tick_of(since) if since is not None and isinstance(since, str) == timed else None
        recording = None if timed else self.recording
        self.ledger.record(
            self.paths.asset, Sightings(incidents, interval_of(model, timed), after, tick_of(newest), recording)
        )
        return [
            found.id
            for found in self.ledger.incidents(self.paths.asset)
            if (found.recording, found.hindsight, type(found.start)) == (recording, False, type(newest))
            and (after is None or tick_of(found.seen) > after)
            and tick_of(found.raised) <= tick_of(newest)
        ]

    def _warm_up(self, cold: LiveScorer, rows: Readings) -> None:
        model = cold.model
        if rows.time is None:
            self.live, self.is_warm, self.recorded = LiveScorer(cold.version, model, (), self.remembers), True, None
            return
        pace, before = model.preparation.pace, int(rows.time.min()) - 1
        newest = min(tick_of(self.store.state.newest or before), before)
        # From a whole day, so that restarts on one day see the same rows.
        day, span = pace.ticks(pace.day), pace.ticks(max(warm_up_rows(model), KEPT_ROWS))
        lasting, begin = self._resume_point(model, (newest - span) // day * day, newest)
        live, recorded = LiveScorer(cold.version, model, lasting, self.remembers), before
        live.dismiss(self._dismissed(timed=True))
        if (earlier := self.store.rows(begin, before, rows.utc)) is not None:
            live.push(model.own(earlier))
            # Some may have been kept and never looked at: for want of a champion, or as a kill came between.
            looked_at = [model.preparation.period[1], self.store.state.recorded or 0, int(earlier.clock[0])]
            recorded = min(max(map(tick_of, looked_at)), before)
        self.live, self.is_warm, self.recorded, self.sighted = live, True, rows.moment(recorded), None

    def _resume_point(self, model: Model, earliest: int, newest: int) -> tuple[list[Incident], int]:
        """Return the lasting incidents to go on with, and the time from which to warm up."""
        try:
            self.ledger.follow_champion(self.paths.asset, model.preparation.learned_verdicts)
            recorder = IncidentRecorder(self.ledger, self.paths.asset)
            return recorder.to_resume(model, timed=True), recorder.begin(earliest, newest)
        except SensorgraphError as error:  # it scores all the same, and finds them again
            log.warning("%s", error)
            return [], earliest

    def _dismissed(self, timed: bool) -> list[Incident]:
        """Return the dismissed incidents. They come from the review, so that scoring never waits for the ledger."""
        try:
            status = self.paths.review.stat()
            if (stamp := (status.st_mtime_ns, status.st_size)) != self._review_stamp:
                self._review_stamp = stamp
                self._answered = dismissals_among(Review.load(self.paths).incidents)
        except FileNotFoundError:
            pass
        except SensorgraphError as error:  # it scores all the same
            log.warning("%s", error)
        return dismissals_on_clock(self._answered, timed, None if timed else self.recording)

    def _keep(self, rows: Readings, answer: LiveResult | None) -> None:
        if why := self.store.clock_mismatch(rows):
            if why != self.warned and rows.time is not None:
                log.warning("%s: its new rows do not join its history, as %s.", self.paths.asset, why)
            self.warned = why
            return
        scored = [] if answer is None else answer.scores.to_rows()
        self.store.keep(rows, sorted(row for row in scored if row[4] not in REFUSED))
