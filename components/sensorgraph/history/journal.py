"""Keep the newest rows and their scores in one SQLite file for the workspace, until they move to
Parquet.

Rows, scores, counts, the source's position and the scorer's state are written in one transaction,
so a kill loses all of them or none.
"""

import json
import math
import sqlite3
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from sensorgraph.core.errors import storable
from sensorgraph.core.readings import Readings
from sensorgraph.core.time import DAY, EARLIEST, LATEST, UNITS, Moment, tick_of
from sensorgraph.core.types import Json
from sensorgraph.history.intake import EarlyRows
from sensorgraph.history.journal_file import JournalFile
from sensorgraph.workspace.paths import WHOLE_WORKSPACE, AssetPaths

# Of the scorer's states, one is kept for each power of this in its age. A higher one keeps fewer,
# and replays more.
AGE_FACTOR, YOUNGEST, OLDEST = 8, 10 * UNITS["min"], 28 * DAY

STATE_OF = "SELECT state FROM assets WHERE asset = ?"

ScoredRow = Sequence[Any]  # time, score, threshold, alarm, status, top_sensors


@dataclass
class CollectionState:
    """How far an asset's collection has come.

    Moments are by the data's clock. The other times are seconds since 1970, by ours.
    """

    first: str | None = None  # the moment of the oldest row that was collected
    newest: str | None = None  # and of the newest
    # and of the source's newest. Empty before its first; None where `newest` stands for it
    fetched: str | None = None
    recorded: str | None = None  # up to which the incidents are in the ledger
    # rows have changed from here on, since their incidents were recorded
    rescore_from: str | None = None
    revision: int = 0  # it changes whenever rows before the newest do
    # the model, and the newest row when it took over
    scored_by: tuple[str, str | None] | None = None
    latest: ScoredRow | None = None
    heard: float | None = None  # when rows last came
    due: float | None = None  # by when a running monitor will have asked the source again
    trouble: str | None = None  # with the source
    counts: dict[str, int] = field(default_factory=dict)  # of rows, by outcome
    early: int = 0  # rows that wait
    # the latest on each topic: its `time` and `text`
    notices: dict[str, Json] = field(default_factory=dict)
    unwatched: list[str] = field(default_factory=list)  # the columns that have been told of
    # where it is, and how many of the asset's incidents it held
    ledger: tuple[str, int] | None = None

    def count(self, counts: Mapping[str, int]) -> None:
        for outcome, rows in counts.items():
            self.counts[outcome] = self.counts.get(outcome, 0) + rows

    def notice(self, topic: str, text: str) -> None:
        self.notices[topic] = {"time": time.time(), "text": storable(text)}


@dataclass(frozen=True)
class Batch:
    id: int
    rows: Readings
    scores: list[ScoredRow]


@dataclass(frozen=True)
class Entry:
    """One transaction on an asset. Its `state` is saved at the end."""

    connection: sqlite3.Connection
    asset: str
    state: CollectionState

    def add(self, rows: Readings, scores: Sequence[ScoredRow]) -> None:
        """Store sorted rows, or scores, or both.

        They take the place of any earlier ones of the same times.
        """
        times = [
            *rows.clock[:1].tolist(),
            *rows.clock[-1:].tolist(),
            *(row[0] for row in (*scores[:1], *scores[-1:])),
        ]
        record = (
            self.asset,
            time.time(),
            min(times),
            max(times),
            *_cells(rows),
            json.dumps(scores),
        )
        self.connection.execute(
            "INSERT INTO batches VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?)", record
        )

    def hold(self, early: EarlyRows | None) -> None:
        """Replace the rows that wait."""
        if self.state.early:
            self.connection.execute("DELETE FROM early WHERE asset = ?", [self.asset])
        if early:
            record = (self.asset, *_cells(early.rows), early.is_doubted.tobytes())
            self.connection.execute("INSERT INTO early VALUES (?, ?, ?, ?, ?, ?)", record)
        self.state.early = len(early.rows) if early else 0

    def rewind(self, moment: Moment) -> None:
        """Have the rows from a moment on scored again, by whichever process comes next."""
        self.connection.execute(
            "DELETE FROM snapshots WHERE asset = ? AND tick >= ?", [self.asset, tick_of(moment)]
        )
        self.state.rescore_from = str(min(self.state.rescore_from or moment, moment, key=tick_of))
        self.state.revision = time.time_ns()

    def save_snapshot(self, model: str, tick: int, snapshot: bytes) -> None:
        """Store a scorer's state after the row at `tick`.

        Fewer of the older ones are kept, the older they are.
        """
        execute = self.connection.execute
        execute(
            "DELETE FROM snapshots WHERE asset = ? AND (model != ? OR tick = ?)",
            [self.asset, model, tick],
        )
        ticks = execute(
            "SELECT tick FROM snapshots WHERE asset = ? AND tick < ? ORDER BY tick",
            [self.asset, tick],
        )
        kept = set[int]()
        for (earlier,) in ticks.fetchall():
            age_group = int(math.log(max((tick - earlier) / YOUNGEST * AGE_FACTOR, 1), AGE_FACTOR))
            if age_group in kept or (tick - earlier > OLDEST):
                execute("DELETE FROM snapshots WHERE asset = ? AND tick = ?", [self.asset, earlier])
            else:
                kept.add(age_group)
        execute("INSERT INTO snapshots VALUES (?, ?, ?, ?)", [self.asset, tick, model, snapshot])


class Journal:
    def __init__(self, root: Path) -> None:
        self.file = JournalFile(AssetPaths(root, WHOLE_WORKSPACE).private("journal.db"), _note_loss)

    @contextmanager
    def writing(self, asset: str) -> Iterator[Entry]:
        with self.file.transaction() as connection, _entry(connection, asset) as entry:
            yield entry

    def note(self, asset: str, **state: Any) -> None:
        with self.writing(asset) as entry:
            vars(entry.state).update(vars(replace(entry.state, **state)))

    def rename(self, asset: str, name: str) -> None:
        with self.file.transaction() as connection:
            for table in ("assets", "batches", "early", "snapshots"):
                connection.execute(
                    f"UPDATE OR IGNORE {table} SET asset = ? WHERE asset = ?", [name, asset]
                )
                connection.execute(f"DELETE FROM {table} WHERE asset = ?", [asset])

    def state(self, asset: str) -> CollectionState:
        return _state(self.file.select(STATE_OF, asset))

    def batches(self, asset: str, start: int = EARLIEST, end: int = LATEST) -> list[Batch]:
        """Return the batches that have rows from `start` to `end`, in the order in which they
        came.
        """
        query = "SELECT id, layout, times, readings, labels, scores FROM batches"
        found = self.file.select(
            f"{query} WHERE asset = ? AND last >= ? AND first <= ? ORDER BY id", asset, start, end
        )
        return [
            Batch(number, _readings(*stored), json.loads(scores))
            for number, *stored, scores in found
        ]

    def early(self, asset: str) -> EarlyRows | None:
        found = self.file.select(
            "SELECT layout, times, readings, labels, doubted FROM early WHERE asset = ?", asset
        )
        return next(
            (
                EarlyRows(_readings(*cells), np.frombuffer(doubted, bool))
                for *cells, doubted in found
            ),
            None,
        )

    def snapshot(self, asset: str, model: str, before: int) -> bytes | None:
        """Return a model's latest saved state from before a tick."""
        query = (
            "SELECT state FROM snapshots WHERE asset = ? AND model = ? AND tick < ? ORDER BY tick "
            "DESC LIMIT 1"
        )
        return next((state for (state,) in self.file.select(query, asset, model, before)), None)

    def waiting_since(self, asset: str) -> float | None:
        query = "SELECT added FROM batches WHERE asset = ? ORDER BY last LIMIT 1"
        return next((added for (added,) in self.file.select(query, asset)), None)

    def drop(self, asset: str, batches: Sequence[Batch], counts: Mapping[str, int]) -> None:
        with self.writing(asset) as entry:
            entry.connection.executemany(
                "DELETE FROM batches WHERE id = ?", [(batch.id,) for batch in batches]
            )
            entry.state.count(counts)


@contextmanager
def _entry(connection: sqlite3.Connection, asset: str) -> Iterator[Entry]:
    entry = Entry(connection, asset, _state(connection.execute(STATE_OF, [asset]).fetchall()))
    yield entry
    connection.execute(
        "INSERT OR REPLACE INTO assets VALUES (?, ?)", [asset, json.dumps(vars(entry.state))]
    )


def _state(found: list[Any]) -> CollectionState:
    return CollectionState(**json.loads(found[0][0])) if found else CollectionState()


def _note_loss(connection: sqlite3.Connection, text: str) -> None:
    with _entry(connection, WHOLE_WORKSPACE) as entry:
        entry.state.notice("lost journal", text)


def _cells(rows: Readings) -> tuple[str, bytes, bytes, bytes | None]:
    layout = json.dumps({"sensors": rows.sensors, "states": rows.states, "utc": rows.utc})
    labels = None if rows.labels is None else rows.labels.astype(np.int8).tobytes()
    return layout, rows.clock.astype("<i8").tobytes(), rows.values.astype("<f8").tobytes(), labels


def _readings(layout: str, times: bytes, readings: bytes, labels: bytes | None) -> Readings:
    about, clock = json.loads(layout), np.frombuffer(times, "<i8")
    values = np.frombuffer(readings, "<f8").reshape(len(clock), len(about["sensors"]))
    marks = None if labels is None else np.frombuffer(labels, np.int8)
    return Readings(tuple(about.pop("sensors")), values, clock, marks, **about)
