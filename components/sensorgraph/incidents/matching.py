"""Recognise a stored incident in a new sighting.

The monitor, the next run and the next champion all see it.
"""

from collections.abc import Sequence

from sensorgraph.core.time import tick_of
from sensorgraph.incidents.incident import Incident
from sensorgraph.incidents.silences import dismissals_among

NEAR_HOURS, SHORT_HOURS = 2, 6


def find(
    stored: Sequence[Incident], sighting: Incident, others: Sequence[Incident]
) -> Incident | None:
    """Find the stored incident that a sighting is of.

    `others` are all that the same model saw in the same rows.

    Another model may blame other sensors. But what one model told apart stays apart.
    """
    alike = [old for old in stored if is_same(old, sighting)]
    free = [
        old for old in alike if all(_fit(old, other) <= _fit(old, sighting) for other in others)
    ]
    return max(free, key=lambda old: _fit(old, sighting), default=None)


def _fit(stored: Incident, sighting: Incident) -> int:
    """Rate a sighting as one of a stored incident: 0 if it is not, and 3 if it was even raised at
    the same row.
    """
    if not is_same(stored, sighting):
        return 0
    return 1 + _share_a_sensor(stored, sighting) * (1 + (stored.raised == sighting.raised))


def is_same(stored: Incident, sighting: Incident) -> bool:
    """Return whether the two may be one problem."""
    starts = [tick_of(stored.start), tick_of(sighting.start)]
    seens = [tick_of(stored.seen), tick_of(sighting.seen)]
    if stored.is_learned or max(starts) > min(seens):
        return False
    if (
        not stored.problem
        and dismissals_among([stored])
        and tick_of(sighting.raised) > tick_of(stored.scope.until)
    ):
        return False  # the person has not seen it
    shared, pace = _share_a_sensor(stored, sighting), sighting.pace
    if stored.problem or sighting.problem:
        # A sensor that sticks may raise an incident before it is known to be stuck.
        is_explained = (
            sighting.problem == "stuck"
            and not stored.problem
            and starts[1] <= tick_of(stored.raised)
        )
        return (stored.problem == sighting.problem and (shared or not stored.sensors)) or (
            is_explained and shared
        )
    together = abs(starts[0] - starts[1]) <= pace.ticks(NEAR_HOURS * pace.aftermath)
    if stored.kind == sighting.kind == "lasting":
        return shared or together
    # a fault in the middle of a lasting change is one of its own
    if "lasting" in (stored.kind, sighting.kind):
        raised_together = abs(tick_of(stored.raised) - tick_of(sighting.raised)) <= pace.ticks(
            pace.day
        )
        return together or (sighting.kind == "lasting" and shared and raised_together)
    return shared or together or max(seens) - min(starts) < pace.ticks(SHORT_HOURS * pace.aftermath)


def _share_a_sensor(one: Incident, other: Incident) -> bool:
    return bool(set(one.main_sensors) & set(other.main_sensors))
