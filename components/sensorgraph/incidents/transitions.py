"""Move an incident between its states. Nothing else changes an incident's `state` or `end`.

open    -> ended     `end`, `update`: it no longer shows
ended   -> open      `update`: it shows again
open    -> learned   `follow_champion`: the champion has learned that it is normal
learned -> open      `answer`: the verdict is changed;
                     `follow_champion`: the champion is rolled back
"""

from dataclasses import replace

from sensorgraph.core.time import Moment, tick_of
from sensorgraph.incidents.incident import (
    PRIORITIES,
    Incident,
    IncidentState,
    PriorityChange,
    SensorEvidence,
    TrendPoint,
    Verdict,
    rising,
)
from sensorgraph.signals.learned_verdicts import HARMLESS, LearnedVerdicts

MOST_TREND_POINTS = 1200


def end(incident: Incident, at: Moment | None = None) -> Incident:
    """End an incident at a moment: by default, where it was last seen."""
    last = incident.seen if at is None else at
    return replace(incident, state=IncidentState.ENDED, end=last, seen=last, forecast=None)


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
        return replace(incident, state=IncidentState.LEARNED, end=incident.seen, forecast=None)
    return reopen(incident)


def update(stored: Incident, sighting: Incident) -> Incident:
    """Merge in another sighting of it.

    It keeps its id, its verdicts, and the moment at which it was raised.
    """
    if stored.is_learned:
        return stored
    earliest = min(stored.start, sighting.start, key=tick_of)
    stored = replace(stored, priorities=_with_rises(stored, sighting))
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
    updated = replace(
        updated,
        trend=joined_trends(stored.trend, sighting.trend),
        occurrences=max(stored.occurrences, sighting.occurrences),
        forecast=sighting.forecast,
        total_deviation=_total_deviation(stored, sighting),
    )
    if (sighting.raised == stored.raised and not _is_settled(stored)) or sighting.problem:
        updated = _with_diagnosis_of(sighting, updated)
    elif sighting.kind == "lasting" or sighting.occurrences > 1 or sighting.priority == "critical":
        severity = sighting.severity if sighting.kind == "lasting" else stored.severity
        sensors = _with_newer_figures(stored.sensors, sighting.sensors)
        updated = replace(updated, kind=sighting.kind, severity=severity, sensors=sensors)
    return reopen(updated) if sighting.is_open else end(updated)


def _with_rises(stored: Incident, sighting: Incident) -> tuple[PriorityChange, ...]:
    """Add the priorities of a sighting that are higher than any so far. The past stays as it is."""
    last = stored.priorities[-1].time if stored.priorities else stored.raised
    rises = [
        replace(change, time=max(change.time, last, key=tick_of))
        for change in sighting.priorities
        if PRIORITIES.index(change.priority) > stored.rank
    ]
    return *stored.priorities, *rising(rises)


def _total_deviation(stored: Incident, sighting: Incident) -> float | None:
    """Take a sighting's total if it is that of the same sensor, over no fewer rows."""
    is_same_lead = stored.main_sensors[:1] == sighting.main_sensors[:1]
    is_whole = tick_of(sighting.start) <= tick_of(stored.start)
    is_larger = abs(sighting.total_deviation or 0) > abs(stored.total_deviation or 0)
    return (
        sighting.total_deviation
        if is_same_lead and (is_whole or is_larger)
        else stored.total_deviation
    )


def _with_newer_figures(
    stored: tuple[SensorEvidence, ...], sighted: tuple[SensorEvidence, ...]
) -> tuple[SensorEvidence, ...]:
    """Update each sensor's figures. One that has followed since is added without a share."""
    newer = {entry.sensor: entry for entry in sighted}
    kept = [replace(newer.pop(old.sensor, old), share=old.share, since=old.since) for old in stored]
    return *kept, *(
        replace(entry, share=0) for entry in newer.values() if entry.hidden and not entry.share
    )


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
        total_deviation=sighting.total_deviation,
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
