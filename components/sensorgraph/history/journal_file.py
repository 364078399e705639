"""Open the journal's SQLite file.

If it has been deleted or damaged, say so, and go on with what is left of it.
"""

import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock

from sensorgraph.core.errors import TransientError
from sensorgraph.core.storage import check_format, set_database_aside

JOURNAL_FORMAT = 2
WAIT_SECONDS = 60  # for another writer
SCHEMA = f"""
CREATE TABLE IF NOT EXISTS assets (asset TEXT PRIMARY KEY, state TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS batches (
    id INTEGER PRIMARY KEY AUTOINCREMENT, asset TEXT NOT NULL, added REAL NOT NULL,
    first INTEGER NOT NULL, last INTEGER NOT NULL, layout TEXT NOT NULL, times BLOB NOT NULL,
    readings BLOB NOT NULL, labels BLOB, scores TEXT NOT NULL
);
CREATE INDEX IF NOT EXISTS batches_of_asset ON batches (asset, last);
CREATE TABLE IF NOT EXISTS early (
    asset TEXT PRIMARY KEY, layout TEXT NOT NULL, times BLOB NOT NULL, readings BLOB NOT NULL,
    labels BLOB, doubted BLOB NOT NULL
);
CREATE TABLE IF NOT EXISTS snapshots (
    asset TEXT NOT NULL, tick INTEGER NOT NULL, model TEXT NOT NULL, state BLOB NOT NULL,
    PRIMARY KEY (asset, tick)
);
PRAGMA user_version = {JOURNAL_FORMAT};
"""
DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
WHAT_IS_LOST = (
    "The newest rows are taken again from sources and incoming files. "
    "Posted ones must be sent again."
)


class Replaced(TransientError):
    """The file was damaged, and a new one has taken its place."""


class JournalFile:
    def __init__(self, path: Path, note_loss: Callable[[sqlite3.Connection, str], None]) -> None:
        """`note_loss` writes a sentence into the file that takes a lost one's place."""
        self.path, self.note_loss = path, note_loss
        # it tells a lost journal from one that there never was
        self.marker = path.with_suffix(".exists")
        self._connection: sqlite3.Connection | None = None
        self._inode: int | None = None
        self._lock = threading.Lock()

    def select(self, query: str, *values: Any) -> list[Any]:
        if self._connection is None and not self.path.exists() and not self.marker.exists():
            return []
        with suppress(Replaced), self._connected() as connection:
            return connection.execute(query, values).fetchall()
        with self._connected() as connection:
            return connection.execute(query, values).fetchall()

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        with self._connected() as connection, connection:
            connection.execute("BEGIN IMMEDIATE")
            yield connection

    @contextmanager
    def _connected(self) -> Iterator[sqlite3.Connection]:
        with self._lock:
            try:
                if self._connection is None or self._inode != self._inode_on_disk():
                    with self._alone():
                        self._reconnect()
                assert self._connection is not None
                yield self._connection
            except sqlite3.Error as error:
                if getattr(error, "sqlite_errorcode", 0) & 0xFF not in DAMAGE:
                    raise TransientError(
                        f"{self.path}: it cannot be used ({error}). Check the disk."
                    ) from None
                with self._alone():
                    self._replace_damaged()
                raise Replaced(
                    f"{self.path}: it was damaged, and has been replaced. Try again."
                ) from None

    def _alone(self) -> FileLock:
        return FileLock(self.path.with_suffix(".lock"))

    def _inode_on_disk(self) -> int | None:
        try:
            return self.path.stat().st_ino
        except FileNotFoundError:
            return None

    def _reconnect(self) -> None:
        """Open the file.

        One that was deleted while this process had it open is written back whole.
        """
        if self._connection is None or self.path.exists():
            return self._connect(f"{self.path} was deleted or emptied. {WHAT_IS_LOST}")
        with closing(sqlite3.connect(copy := self.path.with_suffix(".copy"))) as target:
            self._connection.backup(target)
        self._disconnect()
        set_database_aside(self.path, None)
        copy.replace(self.path)
        self._connect(None)
        with self._connection as connection:
            self.note_loss(
                connection, f"{self.path} was deleted, and has been written back. Nothing is lost."
            )

    def _replace_damaged(self) -> None:
        """Set the file aside, and copy into a new one the rows that can still be read."""
        is_ours = self._inode == self._inode_on_disk()
        aside = self.path.with_suffix(f".damaged-{time.time():.0f}")
        self._disconnect()
        if not is_ours:  # another process has seen to it
            return
        set_database_aside(self.path, aside)
        self.marker.touch()
        self._connect(f"{self.path} was damaged, and is kept as {aside.name}. {WHAT_IS_LOST}")
        assert self._connection is not None
        with (
            self._connection as connection,
            suppress(sqlite3.Error),
            closing(sqlite3.connect(aside)) as damaged,
        ):
            # or a file that is cut short is refused whole
            damaged.execute("PRAGMA writable_schema = ON")
            for batch in damaged.execute("SELECT * FROM batches ORDER BY id"):
                connection.execute(
                    f"INSERT INTO batches VALUES ({', '.join('?' * len(batch))})", batch
                )

    def _connect(self, if_lost: str | None) -> None:
        self._disconnect()
        connection = sqlite3.connect(
            self.path, WAIT_SECONDS, isolation_level="IMMEDIATE", check_same_thread=False
        )
        self._inode = self._inode_on_disk()
        if version := connection.execute("PRAGMA user_version").fetchone()[0]:
            check_format(version, self.path, JOURNAL_FORMAT)
        connection.executescript(
            "PRAGMA journal_mode = WAL;" + SCHEMA * (version != JOURNAL_FORMAT)
        )
        # a power cut may undo the last moments, whole
        connection.execute("PRAGMA synchronous = NORMAL")
        if not version and if_lost and self.marker.exists():
            with connection:
                self.note_loss(connection, if_lost)
        self.marker.touch()
        self._connection = connection

    def _disconnect(self) -> None:
        if self._connection:
            with suppress(sqlite3.Error):
                self._connection.close()
        self._connection = None
