"""Take a source's rows in order, after the wait for late ones, and ask again for those that came
later still.
"""

import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from sensorgraph.core.names import key
from sensorgraph.core.readings import Readings
from sensorgraph.core.time import DAY, SECOND, microseconds, now
from sensorgraph.reading import words
from sensorgraph.reading.collected import TIME
from sensorgraph.reading.wrong_dates import is_future_timestamp
from sensorgraph.sources.contract import Source

# All of `source.recheck` is read again at the start and in every so many rounds, and a part of it
# more often.
WHOLE_ROUNDS, PART_ROUNDS, PART = 360, 30, 1 / 24


class Feed:
    """Passes a source's rows on once no late ones are expected.

    A row is taken once the source has one that is `wait` newer, or once it has been there for that
    long.

    Neither asks that the source's clock be ours.
    """

    def __init__(self, source: Source, after: int | None) -> None:
        self.source, self.after = source, after
        # In seconds. A step is open until its time has come, whenever its first value came.
        self.patience = (microseconds(source.settings.wait) + source.listens * source.step) / SECOND
        self.first_seen: deque[tuple[float, int]] = deque()  # when each newest row was first seen
        self.future_timestamp: str | None = None  # the time of a row that waits for the future
        self.rounds = 0

    @property
    def is_holding(self) -> bool:
        return bool(self.first_seen)

    @property
    def problems(self) -> list[str]:
        """What is wrong for as long as it lasts, though rows still come."""
        future = (
            f"a row is dated {self.future_timestamp}, and waits until then. "
            "Check the source's clock."
        )
        return [*[future] * bool(self.future_timestamp), *self.source.problems.values()]

    def take(self, is_history: bool = False) -> Iterator[Readings]:
        """Yield all that is ready, in pages.

        A page counts as taken when the caller comes back for the next.

        In a first fetch of the history, rows that are old in any time zone are not waited for.
        """
        self.future_timestamp = None
        with self._closing_on_failure():
            while (page := self.source.fetch(self.after)).rows is not None:
                rows, is_future = page.rows, is_future_timestamp(page.rows, self.after)
                if is_future.any():
                    self.future_timestamp = str(rows.moment(rows.clock[is_future][0]))
                more, rows = page.more and not is_future.any(), rows.take(~is_future)
                is_old = is_history and len(rows) and rows.clock[-1] < now() - DAY
                ready = rows if more or is_old else self._settled(rows)
                if len(ready):
                    yield self._sensors_of(ready)
                    self.after = int(ready.clock[-1])
                if not more:
                    break
            yield from map(self._sensors_of, self.source.late())
        while self.first_seen and self.after is not None and self.first_seen[0][1] <= self.after:
            self.first_seen.popleft()

    def recheck_span(self) -> int:
        """Return how many microseconds of the rows that were taken are due to be read again in this
        round.
        """
        rounds, whole = self.rounds, microseconds(self.source.settings.recheck)
        self.rounds += 1
        return (
            whole
            if rounds % WHOLE_ROUNDS == 0
            else round(PART * whole)
            if rounds % PART_ROUNDS == 0
            else 0
        )

    def again(self, after: int, until: int) -> Iterator[Readings]:
        """Yield the rows of a period once more, if the source keeps them."""
        with self._closing_on_failure():
            while not self.source.listens and after < until:
                if (page := self.source.fetch(after, until)).rows is None:
                    break
                if len(rows := page.rows.take(page.rows.clock <= until)):
                    yield self._sensors_of(rows)
                after = int(page.rows.clock[-1]) if page.more else until

    @contextmanager
    def _closing_on_failure(self) -> Iterator[None]:
        try:
            yield
        except Exception:
            self.source.close()
            self.first_seen.clear()  # what comes late could not come meanwhile
            raise

    def _sensors_of(self, rows: Readings) -> Readings:
        return replace(rows.select(list(filter(_is_sensor, rows.sensors))), source=self.source.url)

    def _settled(self, rows: Readings) -> Readings:
        if not len(rows):
            return rows
        present, newest = time.monotonic(), int(rows.clock[-1])
        if not self.first_seen or newest > self.first_seen[-1][1]:
            self.first_seen.append((present, newest))
        waited_for = [tick for seen, tick in self.first_seen if present - seen >= self.patience]
        return rows.take(rows.clock <= max([newest - round(self.patience * SECOND), *waited_for]))


def _is_sensor(name: str) -> bool:
    """Return whether a name is a sensor's.

    A label that comes as a topic or a node must not reach a model.
    """
    return key(name) != TIME and not words.LABEL.fullmatch(key(name))
