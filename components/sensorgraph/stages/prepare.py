"""Split the history by time, screen it, and fit the preparation on its normal part."""

from dataclasses import replace

from sensorgraph.preparation.holdout import screen_holdout
from sensorgraph.preparation.prepare import prepare
from sensorgraph.preparation.selection import split
from sensorgraph.preparation.settings import PrepareSettings
from sensorgraph.reading.labels import ANOMALOUS, NORMAL
from sensorgraph.reading.readings import Readings
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.workspace.paths import Place
from sensorgraph.workspace.storage import MODEL_FORMAT, Json, read_json, write_json


def run(place: Place, settings: Json) -> None:
    preparing, whole = PrepareSettings.parse(settings["prepare"]), Readings.load(place.ingested / "history.parquet")
    file = place.ingested / "test.parquet"
    hold_out = not (file.exists() and _can_judge(Readings.load(file), whole))
    whole, normal, holdout = split(whole, preparing, hold_out, read_json(place.review)["alarms"])
    preparation, history, findings = prepare(whole, normal, preparing, ReadSettings.parse(settings["read"]))
    history.save(place.prepared / "history.parquet")
    write_json(place.prepared / "preparation.json", preparation.to_json(), MODEL_FORMAT)
    if holdout is not None:
        holdout, in_holdout = screen_holdout(whole, normal, holdout, preparing)
        findings += in_holdout
        replace(holdout, notes={"first_row": len(whole) - len(holdout)}).save(place.prepared / "holdout.parquet")
    write_json(place.prepared / "screening.json", {"findings": [finding.to_json() for finding in findings]})


def _can_judge(test: Readings, history: Readings) -> bool:
    """Models are compared on the test data if it has both kinds of label and the history has not overtaken it."""
    if test.labels is None or not ((test.labels == ANOMALOUS).any() and (test.labels == NORMAL).any()):
        return False
    return test.time is None or history.time is None or bool(test.time.max() >= history.time.max())
