"""Move an incident between its states. Nothing else changes an incident's `state` or `end`.

open    -> ended     `end`, `update`: it no longer shows
ended   -> open      `update`: it shows again
open    -> learned   `follow_champion`: the champion has learned that it is normal
learned -> open      `answer`: the verdict is changed;
                     `follow_champion`: the champion is rolled back
"""

from dataclasses import replace

from sensorgraph.core.time import Moment, tick_of
from sensorgraph.incidents.incident import Incident, IncidentState, TrendPoint, Verdict
from sensorgraph.signals.learned_verdicts import HARMLESS, LearnedVerdicts

MOST_TREND_POINTS = 1200


def end(incident: Incident, at: Moment | None = None) -> Incident:
    """End an incident at a moment: by default, where it was last seen."""
    last = incident.seen if at is None else at
    return replace(incident, state=IncidentState.ENDED, end=last, seen=last)


def reopen(incident: Incident) -> Incident:
    return replace(incident, state=IncidentState.OPEN, end=None)


def answer(incident: Incident, verdict: Verdict) -> Incident:
    """Add a verdict. What the champion learned from another answer no longer holds."""
    if incident.is_learned and verdict.answer != incident.verdict:
        incident = reopen(incident)
    return replace(incident, verdicts=(*incident.verdicts, verdict))


def follow_champion(incident: Incident, learned: LearnedVerdicts) -> Incident:
    """Close an open incident that the champion has `learned` is normal, and reopen one that it has
    not.
    """
    if incident.has_ended:
        return incident
    if incident.verdict in HARMLESS and learned.get(incident.id) == incident.verdict:
        return replace(incident, state=IncidentState.LEARNED, end=incident.seen)
    return reopen(incident)


def update(stored: Incident, sighting: Incident) -> Incident:
    """Merge in another sighting of it.

    It keeps its id, its verdicts, and the moment at which it was raised.
    """
    if stored.is_learned:
        return stored
    earliest = min(stored.start, sighting.start, key=tick_of)
    is_old_news = (sighting.seen, sighting.end) == (
        stored.seen,
        stored.end,
    ) and sighting.kind != "lasting"
    if is_old_news or tick_of(sighting.seen) < tick_of(stored.seen):
        return replace(stored, start=earliest)
    updated = replace(stored, start=earliest, seen=sighting.seen)
    # it has not been watched for long enough
    if stored.kind == "lasting" and sighting.kind != "lasting":
        return updated
    updated = replace(updated, trend=joined_trends(stored.trend, sighting.trend))
    if (sighting.raised == stored.raised and not _is_settled(stored)) or sighting.problem:
        updated = _with_diagnosis_of(sighting, updated)
    elif sighting.kind == "lasting":
        # sensors that came later would seem to have been known from the start
        newer = {entry.sensor: entry for entry in sighting.sensors}
        sensors = tuple(
            replace(newer.get(old.sensor, old), share=old.share, since=old.since)
            for old in stored.sensors
        )
        updated = replace(updated, kind="lasting", severity=sighting.severity, sensors=sensors)
    return reopen(updated) if sighting.is_open else end(updated)


def _is_settled(stored: Incident) -> bool:
    """Return whether it is answered and past its first hour.

    Another model's view must not make its verdict lapse.
    """
    age, pace = tick_of(stored.seen) - tick_of(stored.raised), stored.pace
    return bool(stored.verdict) and (stored.has_ended or age > pace.ticks(pace.aftermath))


def _with_diagnosis_of(sighting: Incident, incident: Incident) -> Incident:
    return replace(
        incident,
        kind=sighting.kind,
        problem=sighting.problem,
        severity=sighting.severity,
        sensors=sighting.sensors,
        first_sensor=sighting.first_sensor,
        relations=sighting.relations,
    )


def joined_trends(
    earlier: tuple[TrendPoint, ...], later: tuple[TrendPoint, ...]
) -> tuple[TrendPoint, ...]:
    """Join two trends. The later one replaces the days that it covers, and decides which sensors
    are shown.
    """
    firsts = {point.sensor: tick_of(point.time) for point in reversed(later)}
    kept = [
        point
        for point in earlier
        if not later or tick_of(point.time) < firsts.get(point.sensor, -1)
    ]
    return tuple(
        sorted([*kept, *later], key=lambda point: tick_of(point.time))[-MOST_TREND_POINTS:]
    )
