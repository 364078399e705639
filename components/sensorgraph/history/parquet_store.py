"""A folder of Parquet files, each named for the times of its first and last row.

Small files are merged into a new one, so a year of hourly files becomes a few dozen. A file is only
written again if a late or corrected row falls within it.
"""

import json
import re
from dataclasses import dataclass
from datetime import timedelta
from itertools import takewhile
from pathlib import Path

import numpy as np
import polars as pl

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.readings import ALL, Subset
from sensorgraph.core.storage import atomic_write
from sensorgraph.core.time import EPOCH, tick_of
from sensorgraph.core.types import Array
from sensorgraph.reading.collected import COLLECTED_FORMAT, MARK, TIME

NAME = re.compile(r"(\d{8}T[\d.]+Z?)-(\d{8}T[\d.]+Z?)\.parquet")
REPLACES = "sensorgraph.replaces"  # in a merged file's metadata
# more would leave more files; fewer would send each row to a DVC remote more often
MERGED_FILES = 8
FINAL_BYTES = 16 << 20  # a file this large is merged no more, which bounds a merge's memory
REMEDY = "`sensorgraph monitor --once` recovers what it can."
TIMES_ALONE = Subset(sensors=())
TICKS = pl.col(TIME).dt.epoch("us")


@dataclass(frozen=True, order=True)
class Partition:
    first: int
    last: int
    utc: bool
    path: Path

    @property
    def bytes(self) -> int:
        return self.path.stat().st_size

    @classmethod
    def of(cls, path: Path) -> "Partition | None":
        named = NAME.fullmatch(path.name)
        return (
            cls(tick_of(named[1]), tick_of(named[2]), named[1].endswith("Z"), path)
            if named
            else None
        )

    @property
    def is_damaged(self) -> bool:
        """Whether its footer cannot be read, as when it has been cut short."""
        try:
            with self.path.open("rb") as stream:
                pl.read_parquet_metadata(stream)
        except FileNotFoundError:  # it has just been merged
            return False
        except (OSError, pl.exceptions.PolarsError):
            return True
        return False

    def holds(self, other: "Partition") -> bool:
        return self.first <= other.first and other.last <= self.last


class ParquetStore:
    """Stores rows in a folder of Parquet files, for any number of readers and one writer at a
    time.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def partitions(self) -> list[Partition]:
        return sorted(filter(None, map(Partition.of, self.folder.glob("*.parquet"))))

    def read(self, start: int, end: int, utc: bool, subset: Subset = ALL) -> pl.DataFrame | None:
        """Read the rows from `start` to `end`, in order. The times are part of any `subset`."""
        while True:
            partitions = [
                one
                for one in self.partitions()
                if one.first <= end and one.last >= start and one.utc == utc
            ]
            try:
                return _joined(
                    [_rows_of(partition, start, end, subset) for partition in partitions]
                )
            except FileNotFoundError:  # it has just been merged
                continue

    def add(self, frame: pl.DataFrame) -> None:
        """Add sorted rows, in place of any of the same times.

        So adding again after a kill does no harm.
        """
        self._finish_merge()
        utc = _span(frame)[2]
        partitions = [one for one in self.partitions() if one.utc == utc]
        is_left, ticks = np.ones(len(frame), bool), frame.select(TICKS).to_series().to_numpy()
        for one in partitions:
            if (is_within := (ticks >= one.first) & (ticks <= one.last)).any():
                joined = _joined([frame.filter(is_within), _rows_of(one, one.first, one.last)])
                assert joined is not None
                self._write(joined, [])
                is_left &= ~is_within
        gaps = np.searchsorted([one.first for one in partitions], ticks)
        for gap in np.unique(gaps[is_left]):
            self._write(frame.filter(is_left & (gaps == gap)), [])
        self._merge(utc)

    def _merge(self, utc: bool) -> None:
        """Merge the newest files, as far back as none dwarfs those after it."""
        small = list(
            takewhile(
                lambda one: one.utc == utc and one.bytes < FINAL_BYTES, reversed(self.partitions())
            )
        )
        rows = [len(_rows_of(one, one.first, one.last, TIMES_ALONE)) for one in small]
        counts = [
            count
            for count in range(MERGED_FILES, len(small) + 1)
            if rows[count - 1] * 2 <= sum(rows[: count - 1])
        ]
        if chosen := small[: max(counts, default=0)]:
            merged = _joined([_rows_of(one, one.first, one.last) for one in reversed(chosen)])
            assert merged is not None
            self._write(merged, [partition.path.name for partition in chosen])
            self._finish_merge()

    def _write(self, frame: pl.DataFrame, replaces: list[str]) -> None:
        first, last, utc = _span(frame)
        name = f"{_written(first, utc)}-{_written(last, utc)}.parquet"
        metadata = {
            MARK: str(COLLECTED_FORMAT),
            REPLACES: json.dumps([old for old in replaces if old != name]),
        }
        with atomic_write(self.folder / name, durable=True) as scratch:
            frame.write_parquet(scratch, metadata=metadata, row_group_size=1 << 15)

    def _finish_merge(self) -> None:
        """Delete the files that a merged one replaces.

        Until now the rows were there twice, which the reader takes for overlapping exports.
        """
        partitions = self.partitions()
        for partition in partitions:
            holds_another = any(partition.holds(one) for one in partitions if one != partition)
            if holds_another and partition.path.exists() and not partition.is_damaged:
                with partition.path.open("rb") as stream:
                    replaced = json.loads(pl.read_parquet_metadata(stream).get(REPLACES, "[]"))
                for one in partitions:
                    if one.path.name in replaced:
                        one.path.unlink(missing_ok=True)


def _rows_of(partition: Partition, start: int, end: int, subset: Subset = ALL) -> pl.DataFrame:
    clock = pl.Datetime("us", "UTC" if partition.utc else None)
    first, last = (
        pl.lit(tick).cast(clock) for tick in (max(start, partition.first), min(end, partition.last))
    )
    chosen = pl.scan_parquet(partition.path, glob=False).filter(
        pl.col(TIME).is_between(first, last)
    )
    try:
        if subset.sensors is not None:
            chosen = chosen.select(TIME, *filter(subset.has, chosen.collect_schema().names()))
        frame = chosen.collect()
        return frame[subset.rows(len(frame))]
    except FileNotFoundError:
        raise
    except (OSError, pl.exceptions.PolarsError) as error:
        cause = str(error).splitlines()[0]
        raise SensorgraphError(
            f"{partition.path}: the file is damaged ({cause}). {REMEDY}"
        ) from None


def _joined(frames: list[pl.DataFrame]) -> pl.DataFrame | None:
    if not sum(map(len, frames)):
        return None
    whole = pl.concat(frames, how="diagonal_relaxed")
    if whole[TIME].is_sorted() and whole[TIME].n_unique() == len(whole):
        return whole
    # Files may overlap, as in the middle of a merge.
    # A time's rows come from the first that has it.
    file = np.arange(len(frames)).repeat([len(frame) for frame in frames])
    return whole.filter(in_first_part(whole[TIME].to_physical().to_numpy(), file)).sort(
        TIME, maintain_order=True
    )


def in_first_part(clock: Array, part: Array) -> Array:
    """Return whether each row's time is in no earlier part."""
    _, first, slot = np.unique(clock, return_index=True, return_inverse=True)
    return np.asarray(part == part[first][slot])


def _span(frame: pl.DataFrame) -> tuple[int, int, bool]:
    first, last = frame.select(first=TICKS.min(), last=TICKS.max()).row(0)
    return first, last, getattr(frame[TIME].dtype, "time_zone", None) is not None


def _written(tick: int, utc: bool) -> str:
    return (
        f"{EPOCH + timedelta(microseconds=tick):%Y%m%dT%H%M%S.%f}".removesuffix(".000000")
        + "Z" * utc
    )
