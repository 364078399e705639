"""An incident as a person gets it: without the ledger's bookkeeping, and in a sentence."""

from collections.abc import Sequence
from datetime import datetime

from sensorgraph.core.types import Json
from sensorgraph.incidents.feedback import is_change
from sensorgraph.incidents.matching import main_sensors

BOOKKEEPING = ("interval", "hindsight", "learned", "steady")
NAMED = 3
KINDS = {"sudden": "A sudden incident", "lasting": "A lasting change", "data": "A fault in the data"}
CONSEQUENCES = {
    "fault": "It is never trained on, and later models must find it.",
    "normal": "The next run learns it.",
    "dismiss": "From the next run on, the like of it is no incident.",
}
OF_THE_FEED = {"silent": "No data arrived", "frozen": "Every sensor repeated its last reading"}


def told(stored: Json) -> Json:
    shown = {name: value for name, value in stored.items() if name not in BOOKKEEPING}
    return shown | {"end": stored["seen"] if stored.get("learned") else stored["end"], "summary": summary(stored)}


def summary(incident: Json) -> str:
    problem, names = incident["problem"], main_sensors(incident)
    if problem in OF_THE_FEED:
        return OF_THE_FEED[problem]
    if problem == "dead":
        return f"Nothing came from {_some([entry['sensor'] for entry in incident['sensors']])}"
    if not names:
        return "The score rose, and no sensor stands out"
    others = f"; also {_some(names[1:])}" if names[1:] else ""
    return _reading(incident["sensors"][0], "averages" if incident["kind"] == "lasting" else "read") + others


def course(incident: Json) -> str:
    """Of one that is `told`."""
    start, kind = when(incident["start"]), KINDS[incident["kind"]]
    if incident["end"] is None:
        return f"{kind}, since {start}. It is still going on."
    return f"{kind}, from {start} to {when(incident['end'])}."


def consequence(incident: Json, verdict: str) -> str | None:
    if incident["recording"]:
        return f"Its rows are those of {incident['recording']} and not of the history, so no training learns from it."
    return None if incident["kind"] == "data" else CONSEQUENCES[verdict]


def when(moment: int | str) -> str:
    if isinstance(moment, int):
        return f"row {moment}"
    time = datetime.fromisoformat(moment)
    return f"{time.day} {time:%b %Y %H:%M:%S}".removesuffix(":00") + " UTC" * moment.endswith("Z")


def _some(names: list[str]) -> str:
    return ", ".join(names[:NAMED]) + (f" and {len(names) - NAMED} more" if len(names) > NAMED else "")


def _reading(entry: Json, verb: str) -> str:
    sensor, observed, expected = entry["sensor"], entry["observed"], entry["expected"]
    if observed is None or expected is None or observed == expected:
        return f"{sensor} behaved unusually"
    if isinstance(observed, str):
        return f"{sensor} was {observed} where {expected} was expected"
    digits = 12 if entry["kind"] == "offset" else 4
    said = f"{sensor} {verb} {observed:.{digits}g} where {expected:.{digits}g} is expected"
    is_share = verb == "averages" and entry["kind"] in ("measurement", "counter") and observed * expected > 0
    return f"{said} ({observed / expected - 1:+.1%})" if is_share else said


def state_of(stored: Sequence[Json]) -> Json:
    """For a run's summary."""
    unanswered = sorted((told(found) for found in stored if not found["verdict"]), key=lambda one: one["end"] is None)
    waiting = [found for found in stored if found["verdict"] == "normal" and is_change(found) and not found["learned"]]
    return {
        "unanswered": len(unanswered),
        "open": sum(found["end"] is None for found in unanswered),
        "newest": [{name: found[name] for name in ("id", "kind", "start", "summary")} for found in unanswered[-NAMED:]],
        "not_yet_learned": [found["id"] for found in waiting],
    }
