"""Which other incidents were like this one, so that a person can see what was said of them."""

import math
from collections.abc import Sequence

from sensorgraph.core.time import tick_of
from sensorgraph.core.types import Json
from sensorgraph.incidents.matching import is_of_the_feed

ALIKE = 0.5  # the cosine between two incidents' shares of the sensors
MOST = 5


def similar(incident: Json, others: Sequence[Json]) -> list[Json]:
    """Earlier ones. Those with a verdict come first, and then the most alike."""
    start = tick_of(incident["start"])
    earlier = [one for one in others if one["id"] != incident["id"] and tick_of(one["start"]) <= start]
    alike = [one | {"likeness": round(likeness(incident, one), 2)} for one in reversed(earlier)]
    ranked = sorted(alike, key=lambda one: (not one["verdict"], -one["likeness"]))
    return [one for one in ranked if one["likeness"] >= ALIKE][:MOST]


def likeness(one: Json, other: Json) -> float:
    if (is_of_the_feed(one) or is_of_the_feed(other)) and one["problem"] != other["problem"]:
        return 0.0
    ours, theirs = ({entry["sensor"]: entry["share"] for entry in found["sensors"]} for found in (one, other))
    if not (size := math.hypot(*ours.values()) * math.hypot(*theirs.values())):
        return float(is_of_the_feed(one))
    return float(sum(share * theirs.get(sensor, 0) for sensor, share in ours.items()) / size)
