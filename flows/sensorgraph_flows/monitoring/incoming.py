"""data/incoming/<asset>/ -> data/scored/<asset>/, each file carrying on from the one before."""

from pathlib import Path

from sensorgraph.errors import SensorgraphError
from sensorgraph.incidents.answers import open_ledger
from sensorgraph.incidents.following import Follower
from sensorgraph.reading.read import find_files
from sensorgraph.reading.readings import Readings
from sensorgraph.registry.store import Registry
from sensorgraph.scoring.live import Live
from sensorgraph.workspace.health import note_newest_row
from sensorgraph.workspace.paths import Place
from sensorgraph.workspace.storage import Json, digest, read_json, write_json
from sensorgraph_flows.monitoring import outbox
from sensorgraph_flows.retries import retried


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


@retried
def score_file(place: Place, file: Path) -> None:
    version, model = Registry(place.root).champion(place.asset)
    stamp, md5 = _stamp(file), digest([file])
    rows, memory = model.read(file), place.private("recent.parquet")
    earlier = Readings.load(memory) if memory.exists() else None
    follower = Follower(open_ledger(place.root, [place.asset]), place.asset)
    live = Live(version, model, follower.to_resume(model, timed=True) if rows.time is not None else ())
    _warm_up(live, earlier, rows)
    warmed_to = live.incidents()[1]
    answer = live.push(rows, final=True)
    newest = follower.record_live(live, warmed_to, str(file.relative_to(place.incoming)))
    answer.scores.write_csv(_output(place, file, "scores.csv"))

    report: Json = {"asset": place.asset, "file": file.name, "model_version": version, "events": answer.events}
    record = _output(place, file, "events.json")
    told = read_json(record)["events"] if record.exists() else []  # before the file grew
    if news := [event for event in answer.events if event not in told]:
        outbox.post(place, f"{file.name}.{md5}", report | {"events": news})
    write_json(record, report | {"md5": md5, "stamp": stamp})
    is_backfill = earlier is not None and earlier.time is not None and rows.clock.max() < earlier.clock.max()
    if (recent := live.recent()) is not None and not is_backfill:
        recent.save(memory)
        note_newest_row(place, "incoming", newest)


def _warm_up(live: Live, earlier: Readings | None, rows: Readings) -> None:
    """A file carries on from the rows before it. Without times, each is a recording of its own."""
    if earlier is not None and earlier.time is not None and rows.time is not None and earlier.utc == rows.utc:
        before = earlier.take(earlier.time < rows.time.min())
        live.push(before.select(live.model.sensors))
