"""Find the new and changed files in data/incoming/<asset>/, at a cost that does not grow with the
old ones.
"""

import os
import time
from collections import deque
from contextlib import suppress
from pathlib import Path

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.names import natural_order
from sensorgraph.core.storage import digest
from sensorgraph.core.time import tick_of
from sensorgraph.history.row_store import RowStore
from sensorgraph.migrations.workspace_state import read_scored_file_note
from sensorgraph.reading.formats.files import may_be_data
from sensorgraph.workspace.paths import AssetPaths

# Writing into a file does not change its folder. So each look checks the latest files, and so many
# others in turn.
LATEST_FILES, FILES_IN_TURN = 20, 100
# since a folder changed. Its time may be too coarse to show a second change before then
SETTLED_SECONDS = 2

Stamp = list[int]


def output_of(paths: AssetPaths, file: Path, suffix: str) -> Path:
    return paths.scored / f"{file.relative_to(paths.incoming)}.{suffix}"


def stamp_of(file: Path) -> Stamp:
    """Return a stamp that changes with any write, so that old files need not be read again."""
    found = file.stat()
    return [found.st_size, found.st_mtime_ns, found.st_ctime_ns]


class IncomingFolder:
    def __init__(self, store: RowStore) -> None:
        self.store, self.paths = store, store.paths
        # by folder, when it was last listed
        self.changed_at: dict[Path, int | None] = {self.paths.incoming: None}
        self.inodes: dict[Path, dict[str, int]] = {}  # by folder and name
        self.scored: dict[Path, Stamp] = {}
        self.waiting: set[Path] = set()
        self.latest, self.in_turn = deque[Path](maxlen=LATEST_FILES), deque[Path]()

    def new_files(self) -> dict[Path, Stamp]:
        """Return the files that have not been scored as they are now, in order, with their
        stamps.
        """
        self.in_turn = self.in_turn or deque(self.scored)
        in_turn = (self.in_turn.popleft() for _ in range(min(FILES_IN_TURN, len(self.in_turn))))
        files, self.waiting = {*self._arrivals(), *self.waiting, *self.latest, *in_turn}, set()
        stamps = {}
        for file in files:
            with suppress(FileNotFoundError):
                stamps[file] = stamp_of(file)
        for file in files - stamps.keys():
            self.scored.pop(file, None)
        if changed := [file for file in stamps if stamps[file] != self.scored.get(file)]:
            newest = tick_of(self.store.newest() or 0)
            for file in sorted(changed, key=lambda file: stamps[file][1]):
                if self._is_scored(file, stamps[file], newest):
                    self.scored[file] = stamps[file]
                    self.latest.append(file)
                else:
                    self.waiting.add(file)
        return {file: stamps[file] for file in sorted(self.waiting, key=natural_order)}

    def _arrivals(self) -> list[Path]:
        """List the files that have come into a folder, or taken another's place there, since the
        last look.
        """
        arrivals, folders = [], list(self.changed_at)
        while folders:
            folder = folders.pop()
            try:
                if (changed := folder.stat().st_mtime_ns) == self.changed_at.get(folder):
                    continue
                entries, before = list(os.scandir(folder)), self.inodes.get(folder, {})
            except (FileNotFoundError, NotADirectoryError):
                if folder != self.paths.incoming:
                    self.changed_at.pop(folder, None)
                continue
            self.changed_at[folder] = (
                changed if time.time() - changed / 1e9 > SETTLED_SECONDS else None
            )
            self.inodes[folder] = {entry.name: entry.inode() for entry in entries}
            for entry in [entry for entry in entries if before.get(entry.name) != entry.inode()]:
                if entry.is_dir(follow_symlinks=False):
                    folders.append(Path(entry))
                elif entry.is_file() and may_be_data(Path(entry)):
                    arrivals.append(Path(entry))
        return arrivals

    def _is_scored(self, file: Path, stamp: Stamp, newest: int) -> bool:
        """Return whether a file has a record, and its rows have not been lost since."""
        try:
            record = read_scored_file_note(output_of(self.paths, file, "events.json"))
            is_same = record["stamp"] == stamp or record["md5"] == digest([file])
        except (SensorgraphError, OSError, KeyError):
            return False
        return bool(is_same) and tick_of(record["newest"] or newest) <= newest
