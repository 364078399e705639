"""A source's rows, each once and in order, after the wait for late ones."""

import time
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

from sensorgraph.core.names import key
from sensorgraph.core.readings import Readings
from sensorgraph.core.time import DAY, SECOND, microseconds, now
from sensorgraph.history.future_timestamps import is_stray
from sensorgraph.reading import words
from sensorgraph.reading.collected import TIME
from sensorgraph.sources.contract import Source


class Feed:
    """A row is taken once the source has one that is `wait` newer, or once it has been there for that long.

    Neither asks that the source's clock be ours.
    """

    def __init__(self, source: Source, after: int | None) -> None:
        self.source, self.after = source, after
        # In seconds. A step is open until its time has come, whenever its first value came.
        self.patience = (microseconds(source.settings.wait) + source.listens * source.step) / SECOND
        self.glimpses: deque[tuple[float, int]] = deque()  # when each newest row was first seen
        self.stray: str | None = None  # the time of a row that waits for the future

    @property
    def is_holding(self) -> bool:
        return bool(self.glimpses)

    def take(self, is_history: bool = False) -> Iterator[Readings]:
        """All that is ready, in pages. A page counts as taken when the caller comes back for the next.

        In a first fetch of the history, rows that are old in any time zone are not waited for.
        """
        try:
            while (page := self.source.fetch(self.after)).rows is not None:
                rows, stray = page.rows, is_stray(page.rows, self.after)
                self.stray = str(rows.moment(rows.clock[stray][0])) if stray.any() else None
                more = page.more and not stray.any()
                is_old = is_history and rows.clock[-1] < now() - DAY
                ready = rows if more or is_old else self._settled(rows.take(~stray))
                if len(ready):
                    yield replace(ready.select(list(filter(_is_sensor, ready.sensors))), source=self.source.url)
                    self.after = int(ready.clock[-1])
                if not more:
                    break
        except Exception:
            self.source.close()
            self.glimpses.clear()  # what comes late could not come meanwhile
            raise
        while self.glimpses and self.after is not None and self.glimpses[0][1] <= self.after:
            self.glimpses.popleft()

    def _settled(self, rows: Readings) -> Readings:
        if not len(rows):
            return rows
        present, newest = time.monotonic(), int(rows.clock[-1])
        if not self.glimpses or newest > self.glimpses[-1][1]:
            self.glimpses.append((present, newest))
        waited_for = [tick for seen, tick in self.glimpses if present - seen >= self.patience]
        return rows.take(rows.clock <= max([newest - round(self.patience * SECOND), *waited_for]))


def _is_sensor(name: str) -> bool:
    """A label that comes as a topic or a node must not reach a model."""
    return key(name) != TIME and not words.LABEL.fullmatch(key(name))
