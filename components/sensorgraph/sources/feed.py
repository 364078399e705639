"""Take a source's rows, each once and in order, after the wait for late ones."""

import time
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

from sensorgraph.core.names import key
from sensorgraph.core.readings import Readings
from sensorgraph.core.time import DAY, SECOND, microseconds, now
from sensorgraph.history.future_timestamps import is_future_timestamp
from sensorgraph.reading import words
from sensorgraph.reading.collected import TIME
from sensorgraph.sources.contract import Source


class Feed:
    """Passes a source's rows on once no late ones are expected.

    A row is taken once the source has one that is `wait` newer, or once it has been there for that long.

    Neither asks that the source's clock be ours.
    """

    def __init__(self, source: Source, after: int | None) -> None:
        self.source, self.after = source, after
        # In seconds. A step is open until its time has come, whenever its first value came.
        self.patience = (microseconds(source.settings.wait) + source.listens * source.step) / SECOND
        self.first_seen: deque[tuple[float, int]] = deque()  # when each newest row was first seen
        self.future_timestamp: str | None = None  # the time of a row that waits for the future

    @property
    def is_holding(self) -> bool:
        return bool(self.first_seen)

    def take(self, is_history: bool = False) -> Iterator[Readings]:
        """Yield all that is ready, in pages. A page counts as taken when the caller comes back for the next.

        In a first fetch of the history, rows that are old in any time zone are not waited for.
        """
        try:
            while (page := self.source.fetch(self.after)).rows is not None:
                rows, future_timestamp = page.rows, is_future_timestamp(page.rows, self.after)
                self.future_timestamp = (
                    str(rows.moment(rows.clock[future_timestamp][0])) if future_timestamp.any() else None
                )
                more = page.more and not future_timestamp.any()
                is_old = is_history and rows.clock[-1] < now() - DAY
                ready = rows if more or is_old else self._settled(rows.take(~future_timestamp))
                if len(ready):
                    yield replace(ready.select(list(filter(_is_sensor, ready.sensors))), source=self.source.url)
                    self.after = int(ready.clock[-1])
                if not more:
                    break
        except Exception:
            self.source.close()
            self.first_seen.clear()  # what comes late could not come meanwhile
            raise
        while self.first_seen and self.after is not None and self.first_seen[0][1] <= self.after:
            self.first_seen.popleft()

    def _settled(self, rows: Readings) -> Readings:
        if not len(rows):
            return rows
        present, newest = time.monotonic(), int(rows.clock[-1])
        if not self.first_seen or newest > self.first_seen[-1][1]:
            self.first_seen.append((present, newest))
        waited_for = [tick for seen, tick in self.first_seen if present - seen >= self.patience]
        return rows.take(rows.clock <= max([newest - round(self.patience * SECOND), *waited_for]))


def _is_sensor(name: str) -> bool:
    """Return whether a name is a sensor's. A label that comes as a topic or a node must not reach a model."""
    return key(name) != TIME and not words.LABEL.fullmatch(key(name))
