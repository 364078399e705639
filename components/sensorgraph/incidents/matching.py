"""Recognise a stored incident in a new sighting. The monitor, the next run and the next champion all see it."""

from sensorgraph.core.time import tick_of
from sensorgraph.incidents.incident import Incident

NEAR_BLOCKS, SHORT_BLOCKS = 2, 6


def is_same(stored: Incident, sighting: Incident) -> bool:
    """Return whether the two are one problem."""
    starts, seens = [tick_of(stored.start), tick_of(sighting.start)], [tick_of(stored.seen), tick_of(sighting.seen)]
    if stored.is_learned or max(starts) > min(seens):
        return False
    shared = bool(set(stored.main_sensors) & set(sighting.main_sensors))
    if stored.is_outage or sighting.is_outage:
        return stored.problem == sighting.problem and (shared or not stored.sensors)
    pace = sighting.pace
    together = abs(starts[0] - starts[1]) <= pace.ticks(NEAR_BLOCKS * pace.block)
    if stored.kind == sighting.kind == "lasting":
        return shared or together
    if "lasting" in (stored.kind, sighting.kind):  # a fault in the middle of a lasting change is one of its own
        raised_together = abs(tick_of(stored.raised) - tick_of(sighting.raised)) <= pace.ticks(pace.block)
        return together or (sighting.kind == "lasting" and shared and raised_together)
    # Two that are short and overlap are one, whichever sensors each model blames.
    return shared or together or max(seens) - min(starts) < pace.ticks(SHORT_BLOCKS * pace.block)
