"""Score the files in data/incoming/<asset>/ into data/scored/<asset>/, each carrying on from the one before."""

from collections.abc import Sequence
from pathlib import Path

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.readings import Readings
from sensorgraph.core.storage import digest, read_json, write_json
from sensorgraph.core.types import Json
from sensorgraph.history.row_store import RowStore
from sensorgraph.reading.formats.files import find_files
from sensorgraph.registry.store import CachedChampion
from sensorgraph.workspace.paths import AssetPaths
from sensorgraph_flows.monitoring.stream import AssetStream
from sensorgraph_flows.notifications import outbox
from sensorgraph_flows.notifications.channels import Channel, channels


def _output(paths: AssetPaths, file: Path, suffix: str) -> Path:
    return paths.scored / f"{file.relative_to(paths.incoming)}.{suffix}"


def _stamp(file: Path) -> list[int]:
    """Return a stamp that changes with any write, so that old files need not be read again."""
    found = file.stat()
    return [found.st_size, found.st_mtime_ns, found.st_ctime_ns]


def new_files(paths: AssetPaths) -> list[Path]:
    def is_new(file: Path) -> bool:
        record = _output(paths, file, "events.json")
        if not record.exists():
            return True
        stored = read_json(record)
        return stored.get("stamp") != _stamp(file) and stored["md5"] != digest([file])

    try:
        files = find_files(paths.incoming)
    except SensorgraphError:  # nothing has come yet
        return []
    return list(filter(is_new, files))


def score_file(
    store: RowStore, champion: CachedChampion, file: Path, events_to: Sequence[Channel]
) -> tuple[int, list[Json]]:
    """Score one file. The channels `events_to` get all of the file's events, and the others its incidents.

    Returns the number of rows, and the messages of incidents.
    """
    paths, others = store.paths, [channel for channel in channels() if channel not in events_to]
    stream = AssetStream(store, others, str(file.relative_to(paths.incoming)), remembers=False)
    stream.follow(champion)
    assert stream.live is not None
    stamp, md5 = _stamp(file), digest([file])
    rows = stream.live.model.read(file)
    stream.live.model.check(rows)
    _take_over_memory(store)
    answer = stream.take(rows, final=True)
    assert answer is not None
    messages = stream.record(file.name)
    answer.scores.write_csv(_output(paths, file, "scores.csv"))

    report: Json = {"asset": paths.asset, "file": file.name, "model_version": answer.version, "events": answer.events}
    record = _output(paths, file, "events.json")
    told = read_json(record)["events"] if record.exists() else []  # before the file grew
    if news := [event for event in answer.events if event not in told]:
        outbox.post(paths, f"{file.name}.{md5}", report | {"events": news}, events_to)
    write_json(record, report | {"md5": md5, "stamp": stamp})
    return len(rows), messages


def _take_over_memory(store: RowStore) -> None:
    """Move the last rows that 0.1.0 kept in a file of their own into the store."""
    if (memory := store.paths.private("recent.parquet")).exists():
        if not store.clock_mismatch(rows := Readings.load(memory)):
            store.keep(rows, [])
        memory.unlink()
