"""Find earlier incidents that were like this one, so that a person can see what was said of
them.
"""

import math
from collections.abc import Sequence

from sensorgraph.core.time import tick_of
from sensorgraph.incidents.incident import Incident

ALIKE = 0.5  # the least likeness
MOST = 5


def similar(incident: Incident, others: Sequence[Incident]) -> list[tuple[Incident, float]]:
    """Return earlier ones with their likeness.

    Those with a verdict come first, and then the most alike.
    """
    start = tick_of(incident.start)
    earlier = [one for one in others if one.id != incident.id and tick_of(one.start) <= start]
    alike = [
        (one, score)
        for one in reversed(earlier)
        if (score := round(likeness(incident, one), 2)) >= ALIKE
    ]
    return sorted(alike, key=lambda pair: (not pair[0].verdict, -pair[1]))[:MOST]


def likeness(one: Incident, other: Incident) -> float:
    """Compute the cosine between two incidents' shares of the sensors."""
    if one.problem != other.problem:
        return 0.0
    ours, theirs = (
        {entry.sensor: entry.share for entry in incident.sensors} for incident in (one, other)
    )
    if not (size := math.hypot(*ours.values()) * math.hypot(*theirs.values())):
        return float(one.kind == "data")
    return sum(share * theirs.get(sensor, 0) for sensor, share in ours.items()) / size
