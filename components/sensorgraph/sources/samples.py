"""Turn single values, as brokers and controllers send them, into rows at a regular step."""

import json
import math
import threading
from collections.abc import Iterable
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
from sensorgraph.reading.cells.numbers import Numbers
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.sheet import check_size


class Sample(NamedTuple):
    time: int
    sensor: str
    value: float | str | None  # None for a reading that is bad


class Samples:
    """Collects samples into rows.

    A row has each sensor's latest value as of its time. A step in which nothing came has no row.

    With a `spool`, a sample is on disk once `add` returns, and stays until its row has been taken.
    """

    def __init__(self, spool: Path | None, step: int, hold: int | None, reading: ReadSettings) -> None:
        """Start with the samples in the spool. A value stands for `hold`, or until the next if that is None."""
        self.spool, self.step, self.hold, self.reading = spool, step, hold, reading
        self.lock = threading.Lock()
        self.samples = list(_read(spool)) if spool and spool.exists() else []
        self.parse = lru_cache(1024)(self._parse)

    def add(self, samples: Iterable[Sample], durable: bool = True) -> None:
        samples = list(samples)
        with self.lock:
            self.samples += samples
            if self.spool and durable:
                self.spool.parent.mkdir(parents=True, exist_ok=True)
                with self.spool.open("a") as file:
                    file.write(_lines(samples))

    def rows(self, after: int | None, until: int | None = None) -> Readings | None:
        """Return the rows after `after`, and forget the samples that it has passed."""
        samples = [sample for sample in self._forget(after) if until is None or sample.time <= until]
        slots = np.array([-(-sample.time // self.step) * self.step for sample in samples], np.int64)
        time = np.unique(slots if after is None else slots[slots > after])
        if not len(time):
            return None
        names = {key(sample.sensor): sample.sensor for sample in samples}
        check_size(len(names), len(time))
        column = {name: index for index, name in enumerate(names)}
        values, read_at = np.full((2, len(time), len(names)), np.nan)
        states: dict[str, dict[str, float]] = {}
        for row, (when, sensor, value) in zip(np.searchsorted(time, slots).tolist(), samples):
            number, word = self.parse(value) if isinstance(value, str) else (math.nan if value is None else value, None)
            values[row, column[key(sensor)]], read_at[row, column[key(sensor)]] = number, when
            if word and len(words := states.setdefault(names[key(sensor)], {})) < 2 * MOST_STATES:
                words[word] = number
        latest = last_true(~np.isnan(read_at)).clip(0)
        values, read_at = (np.take_along_axis(table, latest, 0) for table in (values, read_at))
        if self.hold is not None:
            values[time[:, None] - read_at > max(self.hold, self.step)] = np.nan
        with np.errstate(over="ignore"):
            as_logged = values.astype(np.float32)
        values[np.isinf(as_logged) | np.isin(as_logged, np.array(self.reading.missing_values, np.float32))] = np.nan
        rows = Readings(tuple(names.values()), values, time, utc=True, states=states)
        ignored = set(map(key, self.reading.ignore))
        return rows.select([name for name in rows.sensors if key(name) not in ignored])

    def _forget(self, after: int | None) -> list[Sample]:
        """Forget the samples up to `after`, but for each sensor's last, whose value may still stand."""
        with self.lock:
            ordered = sorted(self.samples, key=lambda sample: sample.time)
            past = [sample for sample in ordered if after is not None and sample.time <= after]
            standing = {key(sample.sensor): sample for sample in past}
            self.samples = [*standing.values(), *ordered[len(past) :]]
            if self.spool and len(standing) < len(past):
                with atomic_write(self.spool) as scratch:
                    scratch.write_text(_lines(self.samples))
            return list(self.samples)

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
    """Write samples as JSON. Each starts on a new line, so that one which a kill has torn spoils no other."""
    return "".join(f"\n{json.dumps(sample)}" for sample in samples)


def _read(spool: Path) -> Iterable[Sample]:
    for line in spool.read_bytes().splitlines():
        with suppress(ValueError, TypeError):
            yield Sample(*json.loads(line))
