"""One problem is seen many times: live, by the next run, by the next champion. It stays one incident."""

from sensorgraph.core.time import tick_of
from sensorgraph.core.types import Json
from sensorgraph.incidents.detection.diagnosis import LEAST_SHARE
from sensorgraph.preparation.timing.pace import Pace

NEAR_BLOCKS, SHORT_BLOCKS = 2, 6
MOST_TREND_POINTS = 1200
DIAGNOSIS = ("kind", "problem", "severity", "sensors", "first_sensor", "relations")


def main_sensors(incident: Json) -> list[str]:
    entries = incident["sensors"]
    return [entry["sensor"] for entry in entries if entry is entries[0] or entry["share"] >= LEAST_SHARE]


def pace_of(incident: Json) -> Pace:
    """Of the model that found it."""
    return Pace(incident["interval"])


def is_of_the_feed(incident: Json) -> bool:
    """A garbled reading is a burst like any other, and one model may call it so where another does not."""
    return incident["problem"] in ("silent", "frozen", "dead")


def same(stored: Json, sighting: Json) -> bool:
    starts, seens = ([tick_of(one[name]) for one in (stored, sighting)] for name in ("start", "seen"))
    if stored["learned"] or max(starts) > min(seens):
        return False
    shared = bool(set(main_sensors(stored)) & set(main_sensors(sighting)))
    if is_of_the_feed(stored) or is_of_the_feed(sighting):
        return stored["problem"] == sighting["problem"] and (shared or not stored["sensors"])
    pace, lasting = pace_of(sighting), [one["kind"] == "lasting" for one in (stored, sighting)]
    together = abs(starts[0] - starts[1]) <= pace.ticks(NEAR_BLOCKS * pace.block)
    if all(lasting):
        return shared or together
    if any(lasting):  # a fault in the middle of a lasting change is one of its own
        grown_into_it = (
            lasting[1]
            and shared
            and abs(tick_of(stored["raised"]) - tick_of(sighting["raised"])) <= pace.ticks(pace.block)
        )
        return together or grown_into_it
    # Two that are short and overlap are one, whichever sensors each model blames.
    return shared or together or max(seens) - min(starts) < pace.ticks(SHORT_BLOCKS * pace.block)


def merged(stored: Json, sighting: Json) -> Json:
    """It keeps its name, its verdict, and the moment at which a person was first told."""
    earliest = min(stored["start"], sighting["start"], key=tick_of)
    is_old_news = (sighting["seen"], sighting["end"]) == (stored["seen"], stored["end"]) and sighting[
        "kind"
    ] != "lasting"
    if is_old_news or tick_of(sighting["seen"]) < tick_of(stored["seen"]):
        return stored | {"start": earliest}
    update = {"start": earliest, "seen": sighting["seen"], "end": sighting["end"]}
    if stored["kind"] == "lasting" and sighting["kind"] != "lasting":  # it has not been watched for long enough
        return stored | update | {"end": stored["end"]}
    if sighting["kind"] == "lasting" or sighting["start"] == earliest:
        update |= {name: sighting[name] for name in DIAGNOSIS}
    return stored | update | {"trend": _joined(stored["trend"], sighting["trend"])}


def _joined(earlier: list[Json], later: list[Json]) -> list[Json]:
    firsts = {point["sensor"]: tick_of(point["time"]) for point in reversed(later)}
    kept = [point for point in earlier if not later or tick_of(point["time"]) < firsts.get(point["sensor"], -1)]
    return sorted(kept + later, key=lambda point: tick_of(point["time"]))[-MOST_TREND_POINTS:]
