"""Turn single values, as brokers and controllers send them, into rows at a regular step."""

import json
import math
import threading
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.names import key
from sensorgraph.core.readings import Readings
from sensorgraph.core.states import MOST_STATES
from sensorgraph.core.storage import atomic_write
from sensorgraph.core.stretches import last_true
from sensorgraph.core.types import Array
from sensorgraph.reading.cells.numbers import Numbers
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.sheet import check_size


class Sample(NamedTuple):
    time: int
    sensor: str
    value: float | str | None  # None for a reading that is bad
    # otherwise it only says what stood at its time, as a retained message does, and makes no row
    is_news: bool = True


class Samples:
    """Collects samples into rows.

    A row has each sensor's latest value as of its time. A step in which nothing came has no row.

    With a `spool`, a sample is on disk once `add` returns, and stays until its row has been taken.
    """

    def __init__(
        self, spool: Path | None, step: int, hold: int | None, reading: ReadSettings
    ) -> None:
        """Start with the samples in the spool.

        A value stands for `hold`, or until the next if that is None.
        """
        self.spool, self.step, self.hold, self.reading = spool, step, hold, reading
        self.lock = threading.Lock()
        self.samples = list(_read(spool)) if spool and spool.exists() else []
        self.unseen = list(self.samples)  # since the rows were last made
        self.overdue: list[Sample] = []  # they came after their rows were taken
        self.parse = lru_cache(1024)(self._parse)

    def add(self, samples: Iterable[Sample], durable: bool = True) -> None:
        samples = list(samples)
        with self.lock:
            self.samples += samples
            self.unseen += samples
            if self.spool and durable:
                self.spool.parent.mkdir(parents=True, exist_ok=True)
                with self.spool.open("a") as file:
                    file.write(_lines(samples))

    def rows(self, after: int | None, until: int | None = None) -> Readings | None:
        """Return the rows after `after`, and forget the samples that it has passed."""
        samples = [
            sample for sample in self._forget(after) if until is None or sample.time <= until
        ]
        time = np.unique(self._slots([sample for sample in samples if sample.is_news]))
        time = time if after is None else time[time > after]
        return self._table(samples, time, holds=True) if len(time) else None

    def late(self) -> Iterator[Readings]:
        """Yield the samples that came after their rows were taken, as rows of nothing else."""
        if overdue := sorted(self.overdue, key=lambda sample: sample.time):
            rows = self._table(overdue, np.unique(self._slots(overdue)), holds=False)
            if (has_values := ~np.isnan(rows.values).all(1)).any():
                yield rows.take(np.flatnonzero(has_values))
            with self.lock:
                self.overdue = []
                self._rewrite()

    @property
    def newest(self) -> int | None:
        return max((sample.time for sample in self.samples), default=None)

    def _slots(self, samples: list[Sample]) -> Array:
        """Return the time of each sample's row."""
        return np.array([-(-sample.time // self.step) * self.step for sample in samples], np.int64)

    def _table(self, samples: list[Sample], time: Array, holds: bool) -> Readings:
        """Make rows of sorted samples. If it `holds`, a value stands in later rows too."""
        samples = [sample for sample in samples if sample.time <= time[-1]]
        names = {key(sample.sensor): sample.sensor for sample in samples}
        check_size(len(names), len(time))
        column = {name: index for index, name in enumerate(names)}
        values, read_at = np.full((2, len(time), len(names)), np.nan)
        states: dict[str, dict[str, float]] = {}
        for row, (when, sensor, value, _) in zip(
            np.searchsorted(time, self._slots(samples)).tolist(), samples
        ):
            number, word = (
                self.parse(value)
                if isinstance(value, str)
                else (math.nan if value is None else value, None)
            )
            values[row, column[key(sensor)]], read_at[row, column[key(sensor)]] = number, when
            if word and len(words := states.setdefault(names[key(sensor)], {})) < 2 * MOST_STATES:
                words[word] = number
        if holds:
            latest = last_true(~np.isnan(read_at)).clip(0)
            values, read_at = (np.take_along_axis(table, latest, 0) for table in (values, read_at))
        if self.hold is not None:
            values[time[:, None] - read_at > max(self.hold, self.step)] = np.nan
        with np.errstate(over="ignore"):
            as_logged = values.astype(np.float32)
        values[
            np.isinf(as_logged)
            | np.isin(as_logged, np.array(self.reading.missing_values, np.float32))
        ] = np.nan
        rows = Readings(tuple(names.values()), values, time, utc=True, states=states)
        ignored = set(map(key, self.reading.ignore))
        return rows.select([name for name in rows.sensors if key(name) not in ignored])

    def _forget(self, after: int | None) -> list[Sample]:
        """Forget the samples up to `after`, but for each sensor's last, whose value may still
        stand.
        """
        with self.lock:
            ordered = sorted(self.samples, key=lambda sample: sample.time)
            past = [sample for sample in ordered if after is not None and sample.time <= after]
            standing = {key(sample.sensor): sample for sample in past}
            unseen, self.unseen = self.unseen, []
            for sample in unseen if after is not None else ():
                if (
                    sample.is_news
                    and sample.time <= (after or 0)
                    and not self._is_outdated(sample, standing)
                ):
                    self.overdue.append(sample)
            # What stands has made its row, and must not make it again after a restart.
            self.samples = [
                *(sample._replace(is_news=False) for sample in standing.values()),
                *ordered[len(past) :],
            ]
            if any(sample.is_news for sample in past):
                self._rewrite()
            return list(self.samples)

    def _is_outdated(self, sample: Sample, standing: dict[str, Sample]) -> bool:
        """Return whether its row has a later value of its sensor."""
        last = standing[key(sample.sensor)]
        return last.time > sample.time and len(set(self._slots([sample, last]))) == 1

    def _rewrite(self) -> None:
        if self.spool:
            with atomic_write(self.spool) as scratch:
                scratch.write_text(_lines([*self.overdue, *self.samples]))

    def _parse(self, text: str) -> tuple[float, str | None]:
        """Parse text as a file's cell is read. Returns the word too, if it may be a state."""
        cell = pl.Series("value", [text])
        numbers = Numbers(self.reading, cell.to_frame(), None)
        try:
            number = numbers.parse(cell)[0]
        except SensorgraphError:
            number = None
        return math.nan if number is None else number, next(iter(numbers.codes["value"]), None)


def _lines(samples: list[Sample]) -> str:
    """Write samples as JSON. Each starts on a new line, so that one which a kill has torn spoils no
    other.
    """
    return "".join(f"\n{json.dumps(sample)}" for sample in samples)


def _read(spool: Path) -> Iterable[Sample]:
    for line in spool.read_bytes().splitlines():
        with suppress(ValueError, TypeError):
            yield Sample(*json.loads(line))
