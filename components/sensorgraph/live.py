"""A stream whose model can be replaced without a new warm-up."""

import threading
from collections import deque
from dataclasses import dataclass

import numpy as np

from sensorgraph.data.readings import Readings, concatenate
from sensorgraph.errors import SensorgraphError
from sensorgraph.model import Model
from sensorgraph.scores import Scores
from sensorgraph.storage import Json
from sensorgraph.stream import Stream

KEPT_ROWS = 6_000  # all that the drift-aware threshold remembers by default


@dataclass(frozen=True)
class Answer:
    version: int
    scores: Scores
    events: list[Json]  # those that ended in these rows, and the one still going on


class Live:
    def __init__(self, version: int, model: Model) -> None:
        self.version, self.model, self.stream = version, model, Stream(model)
        self._recent: deque[Readings] = deque()
        self._kept = self._seen = 0
        self._lock = threading.Lock()

    def push(self, rows: Readings, final: bool = False) -> Answer:
        with self._lock:
            ended = self.stream.ended
            fresh = (
                rows if self.stream.newest is None or rows.time is None else rows.take(rows.time > self.stream.newest)
            )
            scores = self.stream.advance(rows, final)
            self._remember(fresh)
            return Answer(self.version, scores, self.stream.events_after(ended))

    def events(self) -> list[Json]:
        with self._lock:
            return self.stream.events

    def recent(self) -> Readings | None:
        return concatenate(list(self._recent)) if self._recent else None

    def swap(self, version: int, model: Model) -> None:
        """Replay the recent rows through the new model. Requests wait meanwhile, and none is lost."""
        with self._lock:
            stream = Stream(model, first_row=self._seen - self._kept)
            if (recent := self.recent()) is not None:
                try:
                    stream.advance(recent.select(model.sensors))
                except SensorgraphError:  # it needs another clock, so it starts cold
                    stream = Stream(model)
            self.version, self.model, self.stream = version, model, stream

    def reset(self) -> None:
        with self._lock:
            self.stream, self._recent, self._kept, self._seen = Stream(self.model), deque(), 0, 0

    def _remember(self, rows: Readings) -> None:
        self._seen += len(rows)
        if len(rows):
            self._recent.append(
                rows if len(rows) <= KEPT_ROWS else rows.take(np.argsort(rows.clock, kind="stable")[-KEPT_ROWS:])
            )
            self._kept += len(self._recent[-1])
            while self._kept - len(self._recent[0]) >= KEPT_ROWS:
                self._kept -= len(self._recent.popleft())
