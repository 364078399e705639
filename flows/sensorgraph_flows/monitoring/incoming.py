"""data/incoming/<asset>/ -> data/scored/<asset>/, each file carrying on from the one before."""

from collections.abc import Sequence
from pathlib import Path

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.readings import Readings
from sensorgraph.core.storage import digest, read_json, write_json
from sensorgraph.core.types import Json
from sensorgraph.history.row_store import Collection
from sensorgraph.reading.formats.files import find_files
from sensorgraph.registry.store import Copy
from sensorgraph.workspace.paths import Place
from sensorgraph_flows.monitoring.stream import Station
from sensorgraph_flows.notifications import outbox
from sensorgraph_flows.notifications.channels import Channel, channels


def _output(place: Place, file: Path, suffix: str) -> Path:
    return place.scored / f"{file.relative_to(place.incoming)}.{suffix}"


def _stamp(file: Path) -> list[int]:
    """It changes with any write, so a year of files need not be read again every few minutes."""
    found = file.stat()
    return [found.st_size, found.st_mtime_ns, found.st_ctime_ns]


def new_files(place: Place) -> list[Path]:
    def is_new(file: Path) -> bool:
        record = _output(place, file, "events.json")
        if not record.exists():
            return True
        stored = read_json(record)
        return stored.get("stamp") != _stamp(file) and stored["md5"] != digest([file])

    try:
        files = find_files(place.incoming)
    except SensorgraphError:  # nothing has come yet
        return []
    return list(filter(is_new, files))


def score_file(
    collection: Collection, champion: Copy, file: Path, events_to: Sequence[Channel]
) -> tuple[int, list[Json]]:
    """The channels `events_to` get all of the file's events, and the others its incidents.

    Returns the number of rows, and the messages of incidents.
    """
    place, others = collection.place, [channel for channel in channels() if channel not in events_to]
    station = Station(collection, others, str(file.relative_to(place.incoming)), remembers=False)
    station.follow(champion)
    assert station.live is not None
    stamp, md5 = _stamp(file), digest([file])
    rows = station.live.model.read(file)
    station.live.model.check(rows)
    _take_over_memory(collection)
    answer = station.take(rows, final=True)
    assert answer is not None
    messages = station.record(file.name)
    answer.scores.write_csv(_output(place, file, "scores.csv"))

    report: Json = {"asset": place.asset, "file": file.name, "model_version": answer.version, "events": answer.events}
    record = _output(place, file, "events.json")
    told = read_json(record)["events"] if record.exists() else []  # before the file grew
    if news := [event for event in answer.events if event not in told]:
        outbox.post(place, f"{file.name}.{md5}", report | {"events": news}, events_to)
    write_json(record, report | {"md5": md5, "stamp": stamp})
    return len(rows), messages


def _take_over_memory(collection: Collection) -> None:
    """0.1.0 kept the last rows in a file of their own."""
    if (memory := collection.place.private("recent.parquet")).exists():
        if not collection.why_unfit(rows := Readings.load(memory)):
            collection.keep(rows, [])
        memory.unlink()
