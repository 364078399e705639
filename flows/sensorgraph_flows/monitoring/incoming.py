"""Score the files in data/incoming/<asset>/ into data/scored/<asset>/, each carrying on from the
one before.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sensorgraph.core.errors import SensorgraphError, TransientError, storable
from sensorgraph.core.readings import Readings
from sensorgraph.core.storage import digest, read_json, write_json
from sensorgraph.core.types import Json
from sensorgraph.migrations.workspace_state import unstored_rows
from sensorgraph.scoring.live import LiveResult
from sensorgraph_flows.monitoring.incoming_folder import output_of, stamp_of
from sensorgraph_flows.monitoring.side_stream import SideStream, answer_for, is_scorable
from sensorgraph_flows.monitoring.stream import AssetStream
from sensorgraph_flows.notifications import outbox
from sensorgraph_flows.notifications.channels import Channel


class BadFile(SensorgraphError):
    """A file cannot be scored until it is changed."""


def score_file(
    stream: AssetStream, file: Path, events_to: Sequence[Channel] = ()
) -> tuple[int, list[Json]]:
    """Score one file. The channels `events_to` get all of its events.

    Returns the number of rows, and the messages of incidents.
    """
    paths, stamp = stream.paths, stamp_of(file)
    rows, md5 = _read(stream, file)
    with unstored_rows(paths) as earlier:
        if earlier is not None and not stream.store.clock_mismatch(earlier):
            stream.store.add(earlier)
    answer, side, newest = _score(stream, rows, str(file.relative_to(paths.incoming)))
    messages = stream.record(file.name) + (side.record(file.name) if side else [])
    answer.scores.write_csv(output_of(paths, file, "scores.csv"))

    report: Json = {
        "asset": paths.asset,
        "file": file.name,
        "model_version": answer.version,
        "events": answer.events,
    }
    record = output_of(paths, file, "events.json")
    try:
        told = read_json(record)["events"]  # before the file grew
    except SensorgraphError:
        told = []
    if news := [event for event in answer.events if event not in told]:
        outbox.post(paths, f"{file.name}.{md5}", report | {"events": news}, events_to)
    write_json(record, report | {"md5": md5, "stamp": stamp, "newest": newest})
    return len(rows), messages


def _read(stream: AssetStream, file: Path) -> tuple[Readings, str]:
    assert stream.live is not None
    try:
        if storable(str(file)) != str(file):
            raise SensorgraphError(f"{file}: its name is not UTF-8. Rename it.")
        md5, rows = digest([file]), stream.live.model.read(file)
        stream.live.model.check(rows)
    except TransientError:
        raise
    except SensorgraphError as error:
        raise BadFile(storable(str(error))) from None
    except Exception as error:  # whatever is wrong with one file, the others are scored
        raise BadFile(
            storable(f"{file}: it cannot be read ({error!r}). Mend or delete it.")
        ) from None
    return rows, md5


def _score(
    stream: AssetStream, rows: Readings, name: str
) -> tuple[LiveResult, SideStream | None, str | None]:
    """Store a file's rows, and score all of them.

    Also returns the moment of the newest that was stored as new.
    """
    assert stream.live is not None
    if why := stream.store.clock_mismatch(rows):
        side = SideStream(stream, rows, name)
        try:
            answer = side.push(rows, final=True)
        except SensorgraphError as error:  # the model needs another clock
            raise BadFile(str(error)) from None
        stream.store.drop(rows, why)
        return answer, side, None
    taken = stream.take(rows)
    new, is_scored = taken.intake.new, is_scorable(taken.intake.outcomes)
    newest = str(new.moment(new.clock[-1])) if len(new) else None
    is_all_new = np.isin(rows.clock[is_scored], new.clock).all()
    if not is_scored.any() or (is_all_new and not stream.live.model.preparation.timing.resample):
        return answer_for(rows, taken, stream.live), None, newest
    # It overlaps the stored rows, or ends in a period that the asset's stream must keep open.
    side = SideStream(stream, rows.take(is_scored), name)
    return side.answer(rows, taken.intake.outcomes, final=True), side, newest
