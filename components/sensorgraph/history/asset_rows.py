"""Read any period of an asset's rows, wherever they are kept."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path

import polars as pl

from sensorgraph.core.readings import ALL, Readings, Subset, about_saved, concatenate, in_time_order
from sensorgraph.core.time import EARLIEST, LATEST, Moment, iso, tick_of
from sensorgraph.core.types import Json
from sensorgraph.history.row_store import RowStore
from sensorgraph.workspace.paths import AssetPaths


@dataclass(frozen=True)
class IngestedFile:
    """The history or the test data, as the last run ingested it."""

    path: Path
    first: Moment
    last: Moment
    zone: str | None  # in which its newest times were written

    @staticmethod
    def of(paths: AssetPaths, name: str) -> "IngestedFile | None":
        path = paths.ingested / f"{name}.parquet"
        try:
            return _described(path, path.stat().st_mtime_ns)
        except FileNotFoundError:  # there is none, or a run is writing it anew
            return None

    def holds(self, moment: Moment) -> bool:
        return _clock_of(moment) == _clock_of(self.first) and tick_of(self.first) <= tick_of(
            moment
        ) <= tick_of(self.last)


@lru_cache(4096)
def _described(path: Path, _modified: int) -> IngestedFile:
    about, table = about_saved(path), pl.scan_parquet(path, glob=False)
    if "time" not in table.collect_schema():
        return IngestedFile(path, 0, table.select(pl.len()).collect().item() - 1, None)
    first, last = table.select(first=pl.min("time"), last=pl.max("time")).collect().row(0)
    return IngestedFile(
        path, iso(first, about["utc"]), iso(last, about["utc"]), written_zone(about["notes"])
    )


def written_zone(notes: Json) -> str | None:
    """Return the zone in which the newest times of some files were written, from the notes on
    reading them.
    """
    files = [notes, *notes.get("files", {}).values()]
    return next((file["written_zone"] for file in reversed(files) if "written_zone" in file), None)


def _clock_of(moment: Moment) -> str:
    return "rows" if isinstance(moment, int) else "utc" if moment.endswith("Z") else "local"


def display_zone(paths: AssetPaths, named: str | None) -> str:
    """Return the zone in which to show an asset's times: the `named` one, that of its files, or
    UTC.
    """
    history = None if named else IngestedFile.of(paths, "history")
    return named or (history and history.zone) or "UTC"


class AssetRows:
    """The history, then any test data that carries on from it, and then the rows that were
    collected since.
    """

    def __init__(self, store: RowStore) -> None:
        self.store = store

    @property
    def period(self) -> tuple[Moment, Moment] | None:
        """The first and the last moment, unless there are no rows."""
        if not self._parts:
            return None
        return self._parts[0][1], self._parts[-1][2]

    def read(self, start: int, end: int, subset: Subset = ALL) -> Readings | None:
        """Return the rows from `start` to `end`, in order.

        Without times, their `first_row` is in the notes.
        """
        found, taken_to = [], EARLIEST
        for file, first, last in self._parts:
            between, taken_to = (max(start, taken_to + 1), min(end, tick_of(last))), tick_of(last)
            if between[0] <= between[1] and (rows := self._read_part(file, first, between, subset)):
                found.append(rows)
        return concatenate(found) if found else None

    def _read_part(
        self, file: Path | None, first: Moment, between: tuple[int, int], subset: Subset
    ) -> Readings | None:
        if file is None:
            return self.store.rows(*between, _clock_of(first) == "utc", subset)
        with suppress(FileNotFoundError):  # a run has just begun to write it anew
            if isinstance(first, str):
                return in_time_order(Readings.load(file, between, subset))
            rows, first_row = Readings.load(file, subset=Subset(subset.sensors)), max(between[0], 0)
            return replace(
                rows.take(slice(first_row, between[1] + 1)), notes={"first_row": first_row}
            )
        return None

    @cached_property
    def _parts(self) -> list[tuple[Path | None, Moment, Moment]]:
        """Each part's file, first moment and last moment. The collected rows have no file."""
        history, test = (IngestedFile.of(self.store.paths, name) for name in ("history", "test"))
        parts: list[tuple[Path | None, Moment, Moment]] = []
        if history:
            parts.append((history.path, history.first, history.last))
        collected = self._collected()
        if (
            history
            and test
            and isinstance(history.last, str)
            and _clock_of(test.first) == _clock_of(history.last)
        ):
            before = tick_of(collected[0]) - 1 if collected else LATEST
            if tick_of(history.last) < tick_of(test.first) <= before:
                parts.append(
                    (
                        test.path,
                        test.first,
                        iso(min(tick_of(test.last), before), history.last.endswith("Z")),
                    )
                )
        if collected and history and _clock_of(history.last) != _clock_of(collected[1]):
            return [(None, *collected)]
        if collected and not (parts and tick_of(parts[-1][2]) >= tick_of(collected[1])):
            parts.append((None, *collected))
        return parts

    def _collected(self) -> tuple[str, str] | None:
        state, partitions = self.store.state, self.store.history.partitions()
        moments = [moment for moment in (state.first, state.newest) if moment]
        moments += [
            iso(tick, one.utc)
            for one in (*partitions[:1], *partitions[-1:])
            for tick in (one.first, one.last)
        ]
        return (min(moments, key=tick_of), max(moments, key=tick_of)) if moments else None
