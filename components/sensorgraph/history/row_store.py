"""Store an asset's collected rows and scores: first in the journal, then in Parquet files that join its history."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
from filelock import FileLock, Timeout

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.readings import Readings, concatenate, in_time_order, timestamps
from sensorgraph.core.storage import read_json, write_json
from sensorgraph.core.time import tick_of
from sensorgraph.core.types import Array, Json
from sensorgraph.history.future_timestamps import is_future_timestamp
from sensorgraph.history.journal import Batch, CollectionState, Journal, ScoredRow
from sensorgraph.history.parquet_store import ParquetStore, in_first_part
from sensorgraph.reading.collected import TIME, read_collected
from sensorgraph.reading.formats.files import find_files
from sensorgraph.reading.read import read
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.workspace.paths import PRIVATE, AssetPaths

FLUSH_SECONDS = 3600
SCORES = pl.Schema(
    {TIME: pl.Int64, "score": pl.Float64, "threshold": pl.Float64, "alarm": pl.Boolean}
    | {"status": pl.String, "top_sensors": pl.String}
)


def history_lock(root: Path) -> FileLock:
    """Return the lock on the raw data. A run holds it throughout, so that the raw data stays what DVC has hashed."""
    return FileLock(root / PRIVATE / "history.lock")


class RowStore:
    def __init__(self, paths: AssetPaths, reading: ReadSettings, journal: Journal) -> None:
        self.paths, self.reading, self.journal = paths, reading, journal
        self.history, self.scored = ParquetStore(paths.collected), ParquetStore(paths.scored / "live")

    @property
    def state(self) -> CollectionState:
        return self.journal.state(self.paths.asset)

    def note(self, **state: object) -> None:
        self.journal.note(self.paths.asset, **state)

    def newest(self) -> int | str | None:
        """Return the moment of the asset's newest row, wherever it is."""
        return self.state.newest or self.end_of_history()

    def end_of_history(self) -> int | str | None:
        ends = [] if (exported := self._exported()) is None else [exported]
        if partitions := self.history.partitions():
            last = read(max(partitions, key=lambda partition: partition.last).path, self.reading)
            ends.append(last.moment(last.clock.max()))
        return max(ends, key=lambda end: (isinstance(end, int), tick_of(end)), default=None)

    def clock_mismatch(self, rows: Readings) -> str | None:
        """Say why rows do not fit the history's clock, or return None.

        Rows on another clock would make the whole history unreadable.
        """
        if rows.time is None:
            return "they have no times"
        if _is_alike(self.newest(), rows) or _is_alike(end := self.end_of_history(), rows):
            return None
        if isinstance(end, int):
            return "the history has no times"
        return "only one of the two has a time zone. Set `read.timezone` to that of the other"

    def keep(self, rows: Readings, scores: Sequence[ScoredRow]) -> None:
        """Store those of the rows that are new. `clock_mismatch` must have passed them."""
        state, rows = self.state, in_time_order(rows)
        newest = None if state.newest is None else tick_of(state.newest)
        rows = rows.take(~is_future_timestamp(rows, tick_of(state.newest or self.end_of_history() or 0)))
        if len(rows) and newest is not None and rows.clock[0] <= newest:
            known = self._times(int(rows.clock[0]), int(rows.clock[-1]), rows.utc)
            rows = rows.take(~np.isin(rows.clock, known))
            seen = set(known.tolist())
            scores = [row for row in scores if row[0] not in seen]
        if not len(rows):
            return
        scores = [row for row in scores if row[0] <= rows.clock[-1]]
        update: Json = {"heard": time.time(), "first": state.first or rows.moment(rows.clock[0])}
        if newest is None or rows.clock[-1] > newest:
            update |= {"newest": rows.moment(rows.clock[-1])} | ({"latest": scores[-1]} if scores else {})
        self.journal.add(self.paths.asset, rows, scores, **update)

    def forward_filled(self, rows: Readings) -> Readings:
        """Fill each tag that is logged on change with its last stored value, until these rows first mention it."""
        if not self.reading.on_change or rows.time is None or not isinstance(newest := self.newest(), str):
            return rows
        last = self.rows(tick_of(newest), min(tick_of(newest), int(rows.time.min())), rows.utc)
        if last is None or (np.diff(rows.time) < 0).any():
            return rows
        both = concatenate([last.take(slice(-1, None)), rows])
        unmentioned = ~np.logical_or.accumulate(np.isfinite(both.values[1:]), axis=0)
        values = np.where(unmentioned, both.values[0], both.values[1:])
        return replace(rows, sensors=both.sensors, states=both.states, values=values)

    def rows(self, start: int, end: int, utc: bool) -> Readings | None:
        """Return the rows from `start` to `end`, in order. Their words are yet to be settled."""
        waiting = [batch.rows for batch in self._batches(start, end, utc)]  # first, as they may be moving
        parts = [] if (frame := self.history.read(start, end, utc)) is None else [self._as_readings(frame)]
        if waiting:
            rows = _once(waiting)
            parts.append(rows.take(~np.isin(rows.clock, parts[0].clock)) if parts else rows)
        if not parts:
            return None
        rows = in_time_order(concatenate(parts))
        rows = rows.take((rows.clock >= start) & (rows.clock <= end))
        return rows if len(rows) else None

    def scores(self, start: int, end: int, utc: bool, columns: list[str] | None = None) -> pl.DataFrame:
        waiting = _scores_of(self._batches(start, end, utc), utc)
        waiting = waiting.filter(pl.col(TIME).dt.epoch("us").is_between(start, end)).select(columns or pl.all())
        if (stored := self.scored.read(start, end, utc, columns)) is None:
            return waiting
        if not len(waiting):
            return stored
        if waiting[TIME][0] > stored[TIME][-1]:
            return pl.concat([stored, waiting])
        return pl.concat([stored, waiting.join(stored, TIME, "anti")]).sort(TIME)

    def flush_if_due(self, at_once: bool = False) -> None:
        """Flush the journal if its rows have waited long enough. While a run is at work, the rows wait."""
        since = self.journal.waiting_since(self.paths.asset)
        if since is not None and (at_once or time.time() - since > FLUSH_SECONDS):
            with suppress(Timeout), history_lock(self.paths.root).acquire(timeout=1 if at_once else 0):
                self.flush()

    def flush(self) -> None:
        """Move the journal's rows to the Parquet files.

        The caller holds the history's lock. What is no newer than the user's own files does not join them.
        """
        while waiting := self.journal.batches(self.paths.asset):
            utc = waiting[0].rows.utc
            batches = [batch for batch in waiting if batch.rows.utc == utc]
            rows = _once([batch.rows for batch in batches])
            if (exported := self._exported()) is not None:
                rows = rows.take(rows.clock > rows.tick(exported))
            if len(rows):
                self.history.add(rows.to_frame(exact=True))
            if len(scores := _scores_of(batches, utc)):
                self.scored.add(scores)
            self.journal.drop(batches)
            if len(batches) == len(waiting):
                break

    def _exported(self) -> int | str | None:
        """Return the end of the user's own files.

        Reading them takes a while, so the answer is kept until they change.
        """
        try:
            files = [f for f in find_files(self.paths.raw / "train") if f.parent != self.paths.collected]
        except SensorgraphError:  # there are none
            return None
        if not files:
            return None
        stamp = repr([self.reading, *((f.name, f.stat().st_size, f.stat().st_mtime_ns) for f in files)])
        kept = self.paths.private("exported.json")
        if not kept.exists() or read_json(kept)["stamp"] != stamp:
            rows = read(files, self.reading)
            write_json(kept, {"stamp": stamp, "end": rows.moment(rows.clock.max())})
        end: int | str = read_json(kept)["end"]
        return end

    def _batches(self, start: int, end: int, utc: bool) -> list[Batch]:
        return [batch for batch in self.journal.batches(self.paths.asset, start, end) if batch.rows.utc == utc]

    def _times(self, start: int, end: int, utc: bool) -> Array:
        waiting = [batch.rows.clock for batch in self._batches(start, end, utc)]
        stored = self.history.read(start, end, utc, [TIME])
        return np.concatenate([np.empty(0, np.int64), *waiting, *([] if stored is None else [_ticks(stored)])])

    def _as_readings(self, frame: pl.DataFrame) -> Readings:
        as_stored = self.reading.model_copy(update={"timezone": None})
        return replace(read_collected(frame, as_stored), source=str(self.paths.collected))


def _is_alike(moment: int | str | None, rows: Readings) -> bool:
    return moment is None or (isinstance(moment, str) and moment.endswith("Z") == rows.utc)


def _ticks(frame: pl.DataFrame) -> Array:
    return frame[TIME].dt.epoch("us").to_numpy()


def _once(parts: Sequence[Readings]) -> Readings:
    """Join parts, with each time once. Two writers may have kept the same time. The first stands."""
    rows, part = concatenate(parts), np.arange(len(parts)).repeat([len(one) for one in parts])
    return in_time_order(rows.take(in_first_part(rows.clock, part)))


def _scores_of(batches: Sequence[Batch], utc: bool) -> pl.DataFrame:
    frame = pl.DataFrame([row for batch in batches for row in batch.scores], SCORES, orient="row")
    frame = frame.unique(TIME, keep="first").sort(TIME)
    return frame.with_columns(timestamps(frame[TIME].to_numpy(), utc))
