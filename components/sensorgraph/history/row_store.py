"""Store an asset's collected rows and scores: first in the journal, then in Parquet files that join
its history.
"""

import time
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from filelock import FileLock, Timeout

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.readings import ALL, Readings, Subset, concatenate, in_time_order, timestamps
from sensorgraph.core.storage import read_json, write_json
from sensorgraph.core.time import DAY, LATEST, SECOND, Moment, iso, tick_of
from sensorgraph.core.types import Array
from sensorgraph.history.intake import Intake, Position, judge
from sensorgraph.history.integrity import Inventory
from sensorgraph.history.journal import Batch, CollectionState, Entry, Journal, ScoredRow
from sensorgraph.history.parquet_store import TIMES_ALONE, ParquetStore, in_first_part
from sensorgraph.reading.collected import TIME, read_collected
from sensorgraph.reading.formats.files import find_files
from sensorgraph.reading.read import read
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.wrong_dates import credible_period
from sensorgraph.workspace.paths import PRIVATE, AssetPaths

FLUSH_SECONDS = 3600
SCORES = pl.Schema(
    {TIME: pl.Int64, "score": pl.Float64, "threshold": pl.Float64, "alarm": pl.Boolean}
    | {"status": pl.String, "top_sensors": pl.String}
)
OVERLAP = "Rows that are no newer than your own files in data/raw do not join the history."


def history_lock(root: Path) -> FileLock:
    """Return the lock on the raw data.

    A run holds it throughout, so that the raw data stays what DVC has hashed.
    """
    return FileLock(root / PRIVATE / "history.lock")


class RowStore:
    def __init__(self, paths: AssetPaths, reading: ReadSettings, journal: Journal) -> None:
        self.paths, self.reading, self.journal = paths, reading, journal
        self.history = ParquetStore(paths.collected)
        self.scored = ParquetStore(paths.scored / "live")
        self.inventory = Inventory(paths)

    @property
    def state(self) -> CollectionState:
        return self.journal.state(self.paths.asset)

    def note(self, **state: object) -> None:
        self.journal.note(self.paths.asset, **state)

    def writing(self) -> AbstractContextManager[Entry]:
        return self.journal.writing(self.paths.asset)

    def notice(self, topic: str, text: str, counts: Mapping[str, int] = {}) -> None:
        """Keep a sentence for `status`, in place of the last on its topic, and count the rows that
        it is about.
        """
        with self.writing() as entry:
            entry.state.notice(topic, text)
            entry.state.count(counts)

    def newest(self) -> Moment | None:
        """Return the moment of the asset's newest row, wherever it is."""
        return self.state.newest or self.end_of_history()

    def fetched(self) -> int | None:
        """Return the time after which the source is to be asked.

        Rows from elsewhere do not move it.
        """
        own = self.newest() if (fetched := self.state.fetched) is None else fetched
        return tick_of(own) if own and isinstance(own, str) else None

    def joins_after(self) -> int:
        """Return the time after which collected rows have been kept.

        The source's older ones were not asked for.
        """
        if exported := self.exported():
            return tick_of(exported[1])
        firsts = [partition.first for partition in self.history.partitions()[:1]]
        return min([*firsts, tick_of(self.state.first or LATEST)]) - 1

    def end_of_history(self) -> Moment | None:
        ends = [*(self.exported() or ())[1:]]
        if last := max(
            self.history.partitions(), key=lambda partition: partition.last, default=None
        ):
            is_in_another_zone = self.reading.timezone and not last.utc  # the zone was named since
            rows = read(last.path, self.reading) if is_in_another_zone else None
            ends.append(rows.moment(rows.clock.max()) if rows else iso(last.last, last.utc))
        ends += [batch.rows.moment(batch.rows.clock[-1]) for batch in self._salvaged()]
        return max(ends, key=lambda end: (isinstance(end, int), tick_of(end)), default=None)

    def exported(self) -> tuple[Moment, Moment] | None:
        """Return the first and the last moment of the user's own files, without any from a wrong
        clock.

        Reading them takes a while, so the answer is kept until they change.
        """
        try:
            files = [
                f for f in find_files(self.paths.raw / "train") if f.parent != self.paths.collected
            ]
        except SensorgraphError:  # there are none
            return None
        if not files:
            return None
        stamp = repr(
            [self.reading, *((f.name, f.stat().st_size, f.stat().st_mtime_ns) for f in files)]
        )
        kept = read_json(file) if (file := self.paths.private("exported.json")).exists() else {}
        if kept.get("stamp") != stamp:
            rows = read(files, self.reading)
            start, end = map(
                rows.moment, rows.period if rows.time is None else credible_period(rows)
            )
            write_json(file, kept := {"stamp": stamp, "start": start, "end": end})
        return kept["start"], kept["end"]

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

    def judge(self, rows: Readings, step: int | None = None, from_source: bool = False) -> Intake:
        """Decide what becomes of some rows, and change nothing.

        `clock_mismatch` must have passed them.
        """
        state, rows = self.state, self._forward_filled(rows)
        position = self._position(state, rows)
        quiet = (
            round((time.time() - state.heard) * SECOND) if state.heard and state.newest else None
        )
        # nobody waits for its first row's score
        if quiet is None and from_source and position.newest is not None:
            quiet = 0
        early = self.journal.early(self.paths.asset) if state.early else None
        position = replace(position, quiet=quiet, step=step, early=early)
        return judge(rows, position, lambda start, end: self.rows(start, end, rows.utc))

    def keep(
        self,
        entry: Entry,
        intake: Intake,
        scores: Sequence[ScoredRow] = (),
        from_source: bool = False,
    ) -> None:
        """Store judged rows with the scores of the new ones, and count them."""
        state, new, past = entry.state, intake.new, intake.past
        moment = partial(iso, utc=new.utc)
        if from_source and intake.taken_until is not None:
            state.fetched = moment(
                max(intake.taken_until, tick_of(state.fetched or intake.taken_until))
            )
        elif state.fetched is None:
            state.fetched = "" if intake.newest_before is None else moment(intake.newest_before)
        # A source is asked for the same rows again on purpose.
        state.count(
            {
                name: rows
                for name, rows in intake.counts.items()
                if not (from_source and name == "repeated")
            }
        )
        entry.hold(intake.early)
        if intake.counts["dropped"]:
            state.notice("dropped", OVERLAP)
        if len(past):
            entry.add(past, [])
        if len(new):
            entry.add(new, scores)
            state.first = state.first or moment(new.clock[0])
            state.latest = scores[-1] if scores else state.latest
        if len(new) or len(past):
            state.newest = moment(max([intake.newest_before or 0, *new.clock[-1:]]))
            state.heard = time.time()
        if intake.first_refused is not None:
            wrong = moment(intake.first_refused)
            state.notice(
                "refused",
                f"A row dated {wrong} was refused, as that cannot be right. Check its clock.",
            )

    def add(self, rows: Readings, from_source: bool = False) -> Intake:
        """Judge and store rows, without scores."""
        intake = self.judge(rows, from_source=from_source)
        with self.writing() as entry:
            self.keep(entry, intake, (), from_source)
        return intake

    def drop(self, rows: Readings, why: str) -> None:
        """Count rows that cannot join the history."""
        self.notice("dropped", f"Rows do not join the history, as {why}.", {"dropped": len(rows)})

    def rescore(self, entry: Entry, scores: Sequence[ScoredRow], utc: bool) -> None:
        """Store new scores for rows that are stored already."""
        if scores:
            entry.add(Readings((), np.empty((0, 0)), np.empty(0, np.int64), utc=utc), scores)
            entry.state.latest = scores[-1]

    def rows(self, start: int, end: int, utc: bool, subset: Subset = ALL) -> Readings | None:
        """Return the rows from `start` to `end`, in order. Their words are yet to be settled."""
        # The journal is read first, as its rows may be moving.
        waiting = [batch.rows for batch in self._batches(start, end, utc) if len(batch.rows)]
        if waiting and subset != ALL:
            joined = _latest_of(waiting)
            waiting = [
                joined.select(list(filter(subset.has, joined.sensors))).take(
                    subset.rows(len(joined))
                )
            ]
        parts = (
            []
            if (frame := self.history.read(start, end, utc, subset)) is None
            else [self._as_readings(frame)]
        )
        if not parts + waiting:
            return None
        rows = _latest_of(parts + waiting)
        rows = rows.take((rows.clock >= start) & (rows.clock <= end))
        return rows if len(rows) else None

    def times(self, start: int, end: int, utc: bool) -> Array:
        """Return the sorted times of the rows from `start` to `end`."""
        times = [
            np.empty(0, np.int64),
            *(batch.rows.clock for batch in self._batches(start, end, utc)),
        ]
        if (stored := self.history.read(start, end, utc, TIMES_ALONE)) is not None:
            times.append(stored[TIME].dt.epoch("us").to_numpy())
        unique = np.unique(np.concatenate(times))
        return np.asarray(unique[(unique >= start) & (unique <= end)])

    def scores(
        self, start: int, end: int, utc: bool, columns: list[str] | None = None
    ) -> pl.DataFrame:
        """Return the scores from `start` to `end`: their times, and all other `columns` or some."""
        waiting = _scores_of(self._batches(start, end, utc), utc)
        waiting = waiting.filter(pl.col(TIME).dt.epoch("us").is_between(start, end))
        waiting = waiting.select(
            name for name in SCORES if name == TIME or Subset(columns).has(name)
        )
        if (stored := self.scored.read(start, end, utc, Subset(columns))) is None:
            return waiting
        if not len(waiting):
            return stored
        if waiting[TIME][0] > stored[TIME][-1]:
            return pl.concat([stored, waiting])
        return pl.concat([stored.join(waiting, TIME, "anti"), waiting]).sort(TIME)

    def flush_if_due(self, at_once: bool = False) -> None:
        """Flush the journal if its rows have waited long enough.

        While a run is at work, the rows wait.
        """
        since = self.journal.waiting_since(self.paths.asset)
        if since is not None and (at_once or time.time() - since > FLUSH_SECONDS):
            with (
                suppress(Timeout),
                history_lock(self.paths.root).acquire(timeout=1 if at_once else 0),
            ):
                self.flush()

    def flush(self) -> None:
        """Move the journal's rows to the Parquet files.

        The caller holds the history's lock. What is no newer than the user's own files does not
        join them.
        """
        while waiting := self.journal.batches(self.paths.asset):
            utc = waiting[0].rows.utc
            batches = [batch for batch in waiting if batch.rows.utc == utc]
            rows = joining = _latest_of([batch.rows for batch in batches])
            if exported := self.exported():
                joining = rows.take(rows.clock > rows.tick(exported[1]))
            self.inventory.update()  # a merge could hide that a file has gone
            if len(joining):
                self.history.add(joining.to_frame(exact=True))
            if len(scores := _scores_of(batches, utc)):
                self.scored.add(scores)
            self.inventory.update()
            self.journal.drop(self.paths.asset, batches, {"dropped": len(rows) - len(joining)})
            if len(batches) == len(waiting):
                break

    def _position(self, state: CollectionState, rows: Readings) -> Position:
        """Say where the stored rows stand.

        The files are only looked at if some rows are not the newest.
        """
        if state.first and state.newest and rows.clock.min() > tick_of(state.newest):
            return Position(tick_of(state.first), tick_of(state.newest))
        exported, newest = [tick_of(moment) for moment in self.exported() or ()], self.newest()
        firsts = [*exported[:1], *(partition.first for partition in self.history.partitions())]
        firsts += [tick_of(state.first)] if state.first else []
        return Position(
            min(firsts, default=None),
            None if newest is None else tick_of(newest),
            max(exported, default=None),
        )

    def _forward_filled(self, rows: Readings) -> Readings:
        """Fill each tag that is logged on change with its last stored value, until these rows first
        mention it.
        """
        if not self.reading.on_change or not isinstance(newest := self.newest(), str):
            return rows
        end = min(tick_of(newest), int(rows.clock.min()) - 1)
        last = self.rows(end if end == tick_of(newest) else end - DAY, end, rows.utc)
        if last is None or (np.diff(rows.clock) < 0).any():
            return rows
        both = concatenate([last.take(slice(-1, None)), rows])
        unmentioned = ~np.logical_or.accumulate(np.isfinite(both.values[1:]), axis=0)
        values = np.where(unmentioned, both.values[0], both.values[1:])
        return replace(rows, sensors=both.sensors, states=both.states, values=values)

    def _salvaged(self) -> list[Batch]:
        """Return the batches that a damaged journal has left, without the state that went with
        them.
        """
        return (
            []
            if self.state.newest
            else [one for one in self.journal.batches(self.paths.asset) if len(one.rows)]
        )

    def _batches(self, start: int, end: int, utc: bool) -> list[Batch]:
        return [
            batch
            for batch in self.journal.batches(self.paths.asset, start, end)
            if batch.rows.utc == utc
        ]

    def _as_readings(self, frame: pl.DataFrame) -> Readings:
        as_stored = self.reading.model_copy(update={"timezone": None})
        return replace(read_collected(frame, as_stored), source=str(self.paths.collected))


def _is_alike(moment: Moment | None, rows: Readings) -> bool:
    return moment is None or (isinstance(moment, str) and moment.endswith("Z") == rows.utc)


def _latest_of(parts: Sequence[Readings]) -> Readings:
    """Join parts in time order. A time's rows come from the last part that has it."""
    rows, part = concatenate(parts), np.arange(len(parts)).repeat([len(one) for one in parts])
    if (np.diff(rows.clock) > 0).all():
        return rows
    return in_time_order(rows.take(in_first_part(rows.clock[::-1], part[::-1])[::-1]))


def _scores_of(batches: Sequence[Batch], utc: bool) -> pl.DataFrame:
    frame = pl.DataFrame([row for batch in batches for row in batch.scores], SCORES, orient="row")
    frame = frame.unique(TIME, keep="last").sort(TIME)
    return frame.with_columns(timestamps(frame[TIME].to_numpy(), utc))
