"""Incidents and their verdicts -> what the next training may learn."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from sensorgraph.core.readings import Readings
from sensorgraph.core.time import Moment, moved, tick_of
from sensorgraph.core.types import Json
from sensorgraph.incidents.matching import main_sensors, pace_of
from sensorgraph.preparation.feedback import AcceptedChange, TrainingFeedback

BEFORE, AFTER = 10, 30  # rows around an incident, in which it sets in and dies away
STEADY = 0.1  # a day shows the present behaviour if its change is within this share of the latest


def feedback_from(incidents: Sequence[Json], history: Readings, withhold_unanswered: bool = True) -> TrainingFeedback:
    """`incidents` are those of a review, oldest first."""
    taught: dict[str, Any] = defaultdict(list)
    for incident in incidents:
        if fits(incident, history) and (incident["verdict"] or withhold_unanswered):
            for lesson, entry in _lessons_of(incident, history.moment(history.clock.max())).items():
                taught[lesson].append(entry)
    return replace(TrainingFeedback(), **taught)


def fits(incident: Json, rows: Readings) -> bool:
    """Whether it is on the clock of these rows, and began before their end."""
    same_clock = incident["recording"] is None and isinstance(incident["start"], int) == (rows.time is None)
    return same_clock and tick_of(incident["start"]) <= int(rows.clock.max())


def _lessons_of(incident: Json, newest: Moment) -> Json:
    verdict, lasting, ticks = incident["verdict"], incident["kind"] == "lasting", pace_of(incident).ticks
    name = f"{incident['id']} {verdict or 'unanswered'}"
    seen = moved(incident["start"], -ticks(BEFORE)), moved(incident["seen"], ticks(AFTER))
    whole = (seen[0], max(seen[1], newest, key=tick_of)) if incident["end"] is None else seen
    if incident["problem"] in ("silent", "dead"):  # what was read meanwhile is sound
        return {} if verdict in ("normal", "dismiss") else {"outages": whole}
    if verdict is None:
        return {"obeyed": name, "doubted": whole}
    if verdict == "fault":  # one in the first history has gone into the reference, which must be fitted again
        return {"obeyed": name, "faults": whole} | ({"basis": name} if lasting and incident["hindsight"] else {})
    if verdict == "normal" and is_change(incident):
        change = AcceptedChange(incident["id"], incident["start"], incident["steady"], main_sensors(incident))
        return {"obeyed": name, "basis": name, "changes": change}
    if lasting:  # the old behaviour is normal too
        return {"obeyed": name, "basis": name, "vouched": seen}
    return {"obeyed": name, "harmless": seen} | ({"vouched": seen} if verdict == "normal" else {})


def is_change(incident: Json) -> bool:
    """Whether the plant has stayed as it became. A person may say so before a day has passed."""
    pace = pace_of(incident)
    goes_on = tick_of(incident["seen"]) - tick_of(incident["start"]) >= pace.ticks(pace.block)
    return incident["end"] is None and incident["kind"] != "data" and goes_on


def steady_since(incident: Json) -> Moment:
    """Since when its main sensor has been as it is now. Wear that is accepted is learned at its present size."""
    start: Moment = incident["start"]
    main = main_sensors(incident)[:1]
    points = [p for p in incident["trend"] if [p["sensor"]] == main and isinstance(p["observed"], float)]
    if not points:
        restored: Moment = incident.get("steady", start)
        return restored
    changes = [point["observed"] - point["expected"] for point in points]
    first = len(points) - 1
    while first and abs(changes[first - 1] - changes[-1]) <= STEADY * abs(changes[-1]):
        first -= 1
    pace = pace_of(incident)
    return max(start, moved(points[first]["time"], -pace.ticks(pace.window)), key=tick_of)
