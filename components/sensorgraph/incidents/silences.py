"""Decide which incidents nobody is told of: those like a dismissed one, and those during
maintenance.

They are recorded all the same. As nobody has looked at them, nothing is learned from their
readings.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from sensorgraph.core.time import Moment, tick_of
from sensorgraph.evidence.thresholds import GROWTH
from sensorgraph.incidents.incident import Incident, Scope


@dataclass(frozen=True)
class MaintenanceWindow:
    """A period of an asset that is neither told nor learned."""

    id: str
    asset: str
    start: Moment
    end: Moment
    note: str | None = None
    is_withdrawn: bool = False  # it is kept, or a review that still lists it would bring it back

    def covers(self, incident: Incident) -> bool:
        """Return whether an incident came and went within it.

        A change that stays afterwards is news.
        """
        if (
            self.is_withdrawn
            or incident.recording
            or incident.is_timed != isinstance(self.start, str)
        ):
            return False
        settled = tick_of(self.end) + incident.pace.ticks(incident.pace.aftermath)
        return tick_of(self.start) <= tick_of(incident.raised) and tick_of(incident.seen) <= settled


def dismissals_among(incidents: Iterable[Incident]) -> list[Incident]:
    """Return the incidents whose like is not to be told: those dismissed, and brief ones that were
    called normal.
    """
    return [
        one
        for one in incidents
        if one.verdict == "dismiss"
        or (
            one.verdict == "normal"
            and (one.kind == "data" or (one.kind == "sudden" and one.has_ended))
        )
    ]


def silencer_of(
    incident: Incident, dismissed: Sequence[Incident], windows: Sequence[MaintenanceWindow]
) -> str | None:
    """Return the id of a window or a dismissed incident that covers an incident."""
    covering = [window.id for window in windows if window.covers(incident)]
    covering += [one.id for one in dismissed if one.id != incident.id and _is_like(incident, one)]
    return covering[0] if covering else None


def is_learned_as_ordinary(incident: Incident, dismissals: Sequence[Scope]) -> bool:
    """Return whether an incident is like one of the brief ones that a model knows are harmless."""
    return (
        incident.kind == "sudden"
        and _is_brief(incident)
        and any(saw.covers(incident) for saw in dismissals)
    )


def _is_brief(incident: Incident) -> bool:
    # A feed that is down leaves everything unwatched, so it does not get a day's grace.
    is_short = _length(incident) < incident.pace.ticks(incident.pace.day)
    return (
        bool(incident.sensors)
        and incident.kind != "lasting"
        and (is_short or incident.occurrences > 1)
    )


def _is_like(incident: Incident, dismissed: Incident) -> bool:
    pace = incident.pace
    longest = GROWTH * (_length(dismissed) + pace.ticks(1))
    is_no_longer = _is_brief(incident) or (
        incident.is_timed == dismissed.is_timed and _length(incident) <= longest
    )
    return (
        incident.problem == dismissed.problem and is_no_longer and dismissed.scope.covers(incident)
    )


def _length(incident: Incident) -> int:
    return tick_of(incident.seen) - tick_of(incident.start)
