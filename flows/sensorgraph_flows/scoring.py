"""The flow that scores new files with the champion, and posts their alarm events to a webhook."""

import os
from pathlib import Path

import httpx
from prefect import flow, get_run_logger

from sensorgraph.data.reader.read import find_files
from sensorgraph.data.readings import Readings
from sensorgraph.errors import SensorgraphError, TransientError
from sensorgraph.live import Live
from sensorgraph.model import Model
from sensorgraph.params import Params
from sensorgraph.registry.store import Registry
from sensorgraph.storage import Json, digest, read_json, write_json
from sensorgraph.workspace import Place, require_root
from sensorgraph_flows.locks import exclusively
from sensorgraph_flows.tasks import retried

WEBHOOK = "SENSORGRAPH_WEBHOOK"  # its URL often holds a secret, so it is no flow parameter


@flow(name="sensorgraph-score", persist_result=False)
def score_incoming(workspace: str = ".") -> int:
    """data/incoming/<asset>/ -> data/scored/<asset>/. Returns how many files were scored."""
    root, scored, failures = require_root(Path(workspace)), 0, []
    with exclusively(root, "scoring run"):
        for place in (Place(root, asset) for asset in Params.load(root / "params.yaml").assets):
            for file in _new_files(place):
                try:
                    score_file(place, file)
                    scored += 1
                except SensorgraphError as error:
                    failures.append(str(error))
            try:
                for message in sorted(place.private("outbox").glob("*.json")):
                    deliver(message)
            except SensorgraphError as error:
                failures.append(str(error))
    get_run_logger().info("Scored %d files.", scored)
    if failures:
        raise SensorgraphError("\n".join(failures))
    return scored


def _output(place: Place, file: Path, suffix: str) -> Path:
    return place.scored / f"{file.relative_to(place.incoming)}.{suffix}"


def _new_files(place: Place) -> list[Path]:
    def is_new(file: Path) -> bool:
        record = _output(place, file, "events.json")
        return not record.exists() or read_json(record)["md5"] != digest([file])

    try:
        files = find_files(place.incoming)
    except SensorgraphError:  # nothing has come yet
        return []
    return list(filter(is_new, files))


@retried
def score_file(place: Place, file: Path) -> None:
    version, model = Registry(place.root).champion(place.asset)
    md5 = digest([file])
    rows, memory = model.read(file), place.private("recent.parquet")
    earlier = Readings.load(memory) if memory.exists() else None
    live = _warmed(version, model, earlier, rows)
    answer = live.push(rows, final=True)
    answer.scores.write_csv(_output(place, file, "scores.csv"))

    report: Json = {"asset": place.asset, "file": file.name, "model_version": version, "events": answer.events}
    record = _output(place, file, "events.json")
    told = read_json(record)["events"] if record.exists() else []  # before the file grew
    if os.environ.get(WEBHOOK) and (news := [event for event in answer.events if event not in told]):
        write_json(place.private("outbox") / f"{file.name}.{md5}.json", report | {"events": news})
    write_json(record, report | {"md5": md5})
    is_backfill = earlier is not None and earlier.time is not None and rows.clock.max() < earlier.clock.max()
    if (recent := live.recent()) is not None and not is_backfill:
        recent.save(memory)


def _warmed(version: int, model: Model, earlier: Readings | None, rows: Readings) -> Live:
    """A file carries on from the rows before it. Without times, each is a recording of its own."""
    live = Live(version, model)
    if earlier is not None and earlier.time is not None and rows.time is not None and earlier.utc == rows.utc:
        before = earlier.take(earlier.time < rows.time.min())
        live.push(before.select(model.sensors))
    return live


@retried
def deliver(message: Path) -> None:
    """At least once: a message leaves the outbox only after the webhook has taken it."""
    if not (url := os.environ.get(WEBHOOK)):
        return
    try:
        status = httpx.post(url, json=read_json(message), timeout=10).status_code
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise TransientError(
            f"the webhook does not answer ({type(error).__name__}). Its events wait for the next run."
        ) from None
    if status >= 300:
        kind = TransientError if status >= 500 or status == 429 else SensorgraphError
        raise kind(f"the webhook answered {status}. Its events wait for the next run.")
    message.unlink()
