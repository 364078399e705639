"""A stream for a monitor or a service: it is thread-safe, can be saved, and can have its model
replaced.
"""

import threading
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.readings import Readings, concatenate
from sensorgraph.core.scores import Scores
from sensorgraph.core.types import Json
from sensorgraph.incidents.incident import Incident
from sensorgraph.scoring.model import Model
from sensorgraph.scoring.scorer import RECORDS, Scorer
from sensorgraph.scoring.snapshots import restore, snapshot

KEPT_ROWS = 6_000  # all that the drift-aware threshold remembers by default
KEPT_INCIDENTS = 20  # that are over and on record. A later one is told apart from them


@dataclass(frozen=True)
class LiveResult:
    version: int
    scores: Scores
    events: list[Json]  # those that ended in these rows, and the one still going on


class LiveScorer:
    def __init__(
        self, version: int, model: Model, lasting: Sequence[Incident] = (), remembers: bool = True
    ) -> None:
        """Start a stream.

        It goes on following the `lasting` incidents. Only one that `remembers` its rows can `swap`
        warm.
        """
        self._remembers = remembers
        self.version, self.model, self._scorer = version, model, _scorer(model, lasting)
        self._recent: deque[Readings] = deque()
        self._kept = self._seen = 0
        self._lock = threading.Lock()

    def push(self, rows: Readings, final: bool = False) -> LiveResult:
        with self._lock:
            ended, newest = self._scorer.events.ended_in_all, self._scorer.timeline.latest
            fresh = rows if newest is None or rows.time is None else rows.take(rows.time > newest)
            scores = self._scorer.push(rows, final)
            self._remember(fresh)
            return LiveResult(self.version, scores, self._scorer.events.latest(after=ended))

    def dismiss(self, dismissed: Sequence[Incident]) -> None:
        """Keep the rows that follow apart from these incidents, and from no others."""
        with self._lock:
            self._scorer.tracker.dismissed = dismissed

    def events(self) -> list[Json]:
        with self._lock:
            return self._scorer.events.latest()

    def incidents(self) -> list[Incident]:
        with self._lock:
            return self._scorer.incidents()

    @property
    def latest(self) -> int | None:
        """The time of the newest row that it was given."""
        return self._scorer.timeline.latest

    @property
    def last_scored(self) -> int | None:
        """The tick of the newest row or period that it has scored."""
        return self._scorer.feed.newest

    def forget(self, recorded: Sequence[Incident]) -> None:
        """Let go of all but the latest of the `recorded` incidents that are over."""
        with self._lock:
            self._scorer.forget({one.id for one in recorded[:-KEPT_INCIDENTS] if not one.is_open})

    def snapshot(self) -> bytes:
        """Save its state, but for the events that have ended."""
        with self._lock:
            return snapshot(self._scorer)

    def restore(self, saved: bytes) -> None:
        """Go on from a snapshot of the same model's stream.

        Raises `ValueError` if it cannot be used.
        """
        with self._lock:
            restore(self._scorer, saved, RECORDS)

    def start_remembering(self) -> None:
        self._remembers = True

    def swap(
        self, version: int, model: Model, lasting: Sequence[Incident] = (), begin: int | None = None
    ) -> None:
        """Replay the recent rows, from the time `begin`, through the new model.

        Requests wait meanwhile.
        """
        with self._lock:
            scorer = _scorer(model, lasting, first_row=self._seen - self._kept)
            scorer.tracker.dismissed = self._scorer.tracker.dismissed
            if (recent := self._recent_rows()) is not None:
                recent = (
                    recent
                    if begin is None or recent.time is None
                    else recent.take(recent.time >= begin)
                )
                try:
                    scorer.push(recent.select(model.sensors))
                except SensorgraphError:  # it needs another clock, so it starts cold
                    scorer = _scorer(model, lasting)
            self.version, self.model, self._scorer = version, model, scorer

    def _recent_rows(self) -> Readings | None:
        return concatenate(list(self._recent)) if self._recent else None

    def _remember(self, rows: Readings) -> None:
        self._seen += len(rows)
        if len(rows) and self._remembers:
            self._recent.append(
                rows
                if len(rows) <= KEPT_ROWS
                else rows.take(np.argsort(rows.clock, kind="stable")[-KEPT_ROWS:])
            )
            self._kept += len(self._recent[-1])
            while self._kept - len(self._recent[0]) >= KEPT_ROWS:
                self._kept -= len(self._recent.popleft())


def _scorer(model: Model, lasting: Sequence[Incident] = (), first_row: int = 0) -> Scorer:
    scorer = Scorer(model.relation_model, model.detector, model.calibration, first_row=first_row)
    scorer.tracker.resume(lasting)
    return scorer
