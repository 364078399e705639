"""Notice collected files that have been deleted or damaged, and bring them back where DVC has a
copy.
"""

import json
import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import yaml

from sensorgraph.core.storage import atomic_write, digest, read_json, write_json
from sensorgraph.history.parquet_store import ParquetStore, Partition
from sensorgraph.workspace.paths import AssetPaths


@dataclass(frozen=True)
class Loss:
    partition: Partition
    is_deleted: bool

    def __str__(self) -> str:
        return f"{self.partition.path} was {'deleted' if self.is_deleted else 'damaged'}."


class Inventory:
    """Lists an asset's collected files. Whoever changes it holds the history's lock."""

    def __init__(self, paths: AssetPaths) -> None:
        self.paths = paths
        self.file = paths.private("collected.json")
        self.store = ParquetStore(paths.collected)

    def losses(self) -> list[Loss]:
        damaged = [one for one in self.store.partitions() if one.is_damaged]
        return [*(Loss(one, True) for one in self._gone()), *(Loss(one, False) for one in damaged)]

    def update(self) -> None:
        """List the files that there are now.

        Those that are gone stay listed until they are seen to.
        """
        self._save(self.store.partitions(), self._gone())

    def recover(self, loss: Loss) -> bool:
        """Bring a file back from DVC's cache, and return whether it was there.

        Either way, it is a loss no longer.
        """
        path = loss.partition.path
        gone = [one for one in self._gone() if one.path != path]
        if not loss.is_deleted:
            set_aside(self.paths, path)
        if copy := self._cached(path):
            with atomic_write(path, durable=True) as scratch:
                shutil.copyfile(copy, scratch)
        self._save(self.store.partitions(), gone)
        return copy is not None

    def _gone(self) -> list[Partition]:
        """Return the listed files that are gone without having been merged into another."""
        listed, present = self._listed("files"), self.store.partitions()
        gone = [one for one in listed if not any(other.holds(one) for other in present)]
        # a merge may have closed its gap
        return gone + [one for one in self._listed("gone") if one not in present]

    def _listed(self, which: str) -> list[Partition]:
        names = read_json(self.file)[which] if self.file.exists() else []
        return list(filter(None, (Partition.of(self.paths.collected / name) for name in names)))

    def _save(self, files: list[Partition], gone: list[Partition]) -> None:
        write_json(
            self.file,
            {"files": [one.path.name for one in files], "gone": [one.path.name for one in gone]},
        )

    def _cached(self, path: Path) -> Path | None:
        """Find a sound copy of a file as the last run versioned it."""
        with suppress(OSError, ValueError, LookupError, TypeError, yaml.YAMLError):
            folder = yaml.safe_load(self.paths.raw_pointer.read_bytes())["outs"][0]["md5"]
            hashes = {
                entry["relpath"]: entry["md5"]
                for entry in json.loads(self.paths.cached(folder).read_bytes())
            }
            md5 = hashes[path.relative_to(self.paths.raw).as_posix()]
            return self.paths.cached(md5) if digest([self.paths.cached(md5)]) == md5 else None
        return None


def set_aside(paths: AssetPaths, file: Path) -> None:
    """Move a damaged file to where nothing reads it."""
    (folder := paths.private("damaged") / file.parent.name).mkdir(parents=True, exist_ok=True)
    shutil.move(file, folder / file.name)
