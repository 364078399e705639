"""Keep the newest rows and their scores in one SQLite file for the workspace, until they move to Parquet.

Rows, scores and the asset's position are written in one transaction, so a kill loses all of them or none.
"""

import json
import sqlite3
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sensorgraph.core.errors import TransientError
from sensorgraph.core.readings import Readings
from sensorgraph.core.storage import check_format
from sensorgraph.core.types import Json
from sensorgraph.workspace.paths import WHOLE_WORKSPACE, AssetPaths

JOURNAL_FORMAT = 1
WAIT_SECONDS = 60  # for another writer
SCHEMA = f"""
CREATE TABLE IF NOT EXISTS assets (asset TEXT PRIMARY KEY, state TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS batches (
    id INTEGER PRIMARY KEY AUTOINCREMENT, asset TEXT NOT NULL, added REAL NOT NULL, first INTEGER NOT NULL,
    last INTEGER NOT NULL, layout TEXT NOT NULL, times BLOB NOT NULL, readings BLOB NOT NULL, labels BLOB,
    scores TEXT NOT NULL
);
CREATE INDEX IF NOT EXISTS batches_of_asset ON batches (asset, last);
PRAGMA user_version = {JOURNAL_FORMAT};
"""

ScoredRow = Sequence[Any]  # time, score, threshold, alarm, status, top_sensors


@dataclass(frozen=True)
class CollectionState:
    """How far an asset's collection has come.

    Moments are by the data's clock. The other times are seconds since 1970, by ours.
    """

    first: str | None = None  # the moment of the oldest row that was collected
    newest: str | None = None  # and of the newest
    recorded: str | None = None  # up to which the incidents are in the ledger
    latest: ScoredRow | None = None
    heard: float | None = None  # when rows last came
    due: float | None = None  # by when a running monitor will have asked the source again
    trouble: str | None = None  # with the source


@dataclass(frozen=True)
class Batch:
    id: int
    rows: Readings
    scores: list[ScoredRow]


class Journal:
    def __init__(self, root: Path) -> None:
        self.file = AssetPaths(root, WHOLE_WORKSPACE).private("journal.db")
        self._connection: sqlite3.Connection | None = None
        self._lock = threading.Lock()

    def add(self, asset: str, rows: Readings, scores: Sequence[ScoredRow], **state: Any) -> None:
        """Store rows, which are in order, with their scores and the asset's new state."""
        layout = json.dumps({"sensors": rows.sensors, "states": rows.states, "utc": rows.utc})
        labels = None if rows.labels is None else rows.labels.astype(np.int8).tobytes()
        span = int(rows.clock[0]), int(rows.clock[-1])
        cells = rows.clock.astype("<i8").tobytes(), rows.values.astype("<f8").tobytes(), labels
        with self._open() as connection:
            record = (asset, time.time(), *span, layout, *cells, json.dumps(scores))
            connection.execute("INSERT INTO batches VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?)", record)
            _note(connection, asset, state)

    def note(self, asset: str, **state: Any) -> None:
        with self._open() as connection:
            _note(connection, asset, state)

    def state(self, asset: str) -> CollectionState:
        found = self._select("SELECT state FROM assets WHERE asset = ?", asset)
        return CollectionState(**json.loads(found[0][0])) if found else CollectionState()

    def batches(self, asset: str, start: int = -(1 << 62), end: int = 1 << 62) -> list[Batch]:
        """Return the batches that have rows from `start` to `end`, in the order in which they came."""
        query = "SELECT id, layout, times, readings, labels, scores FROM batches"
        found = self._select(f"{query} WHERE asset = ? AND last >= ? AND first <= ? ORDER BY id", asset, start, end)
        return [Batch(number, _readings(*stored), json.loads(scores)) for number, *stored, scores in found]

    def waiting_since(self, asset: str) -> float | None:
        query = "SELECT added FROM batches WHERE asset = ? ORDER BY last LIMIT 1"
        return next((added for (added,) in self._select(query, asset)), None)

    def drop(self, batches: Sequence[Batch]) -> None:
        with self._open() as connection:
            connection.executemany("DELETE FROM batches WHERE id = ?", [(batch.id,) for batch in batches])

    def _select(self, query: str, *values: Any) -> list[Any]:
        if self._connection is None and not self.file.exists():
            return []
        with self._open() as connection:
            return connection.execute(query, values).fetchall()

    @contextmanager
    def _open(self) -> Iterator[sqlite3.Connection]:
        """Open one transaction."""
        try:
            with self._lock:
                self._connection = self._connection or self._connect()
                with self._connection:
                    yield self._connection
        except sqlite3.Error as error:
            raise TransientError(f"{self.file}: it cannot be used ({error}). Check the disk.") from None

    def _connect(self) -> sqlite3.Connection:
        self.file.parent.mkdir(parents=True, exist_ok=True)
        connection = sqlite3.connect(self.file, WAIT_SECONDS, isolation_level="IMMEDIATE", check_same_thread=False)
        if version := connection.execute("PRAGMA user_version").fetchone()[0]:
            check_format(version, self.file, JOURNAL_FORMAT)
        else:
            connection.executescript(f"PRAGMA journal_mode = WAL; {SCHEMA}")
        connection.execute("PRAGMA synchronous = NORMAL")  # a power cut may undo the last moments, whole
        return connection


def _note(connection: sqlite3.Connection, asset: str, state: Json) -> None:
    connection.execute("INSERT OR IGNORE INTO assets VALUES (?, '{}')", [asset])
    connection.execute("UPDATE assets SET state = json_patch(state, ?) WHERE asset = ?", [json.dumps(state), asset])


def _readings(layout: str, times: bytes, readings: bytes, labels: bytes | None) -> Readings:
    about, clock = json.loads(layout), np.frombuffer(times, "<i8")
    values = np.frombuffer(readings, "<f8").reshape(len(clock), -1)
    marks = None if labels is None else np.frombuffer(labels, np.int8)
    return Readings(tuple(about.pop("sensors")), values, clock, marks, **about)
