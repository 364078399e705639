"""Describe an incident to a person: as JSON without the ledger's bookkeeping, and in sentences."""

from collections.abc import Sequence
from dataclasses import replace

from sensorgraph.core.text.local_time import when
from sensorgraph.core.types import Json
from sensorgraph.incidents.feedback import is_change
from sensorgraph.incidents.incident import Incident, SensorEvidence
from sensorgraph.incidents.silences import MaintenanceWindow, dismissals_among

NAMED = 3
KINDS = {
    "sudden": "A sudden incident",
    "lasting": "A lasting change",
    "data": "A fault in the data",
}
CONSEQUENCES = {
    "fault": "It is never trained on, and later models must find it.",
    "normal": "The next run learns it.",
    "dismiss": "You are not told of later incidents like it.",
}
EXPECTED_FROM = {
    "others": "what the other sensors imply",
    "inputs": "what the inputs and the calendar imply, with all other sensors hidden",
    "reference": "what the other sensors imply by the reference",
}
OF_THE_FEED = {
    "silent": "No data arrived",
    "frozen": "Every sensor repeated its last reading",
    "rate": "Rows came at another rate than the model learned",
}


def for_user(incident: Incident) -> Json:
    """Return an incident as `sensorgraph incidents --json`, the routes and the messages give it."""
    shown = {name: value for name, value in incident.to_json().items() if name != "verdict"}
    return shown | {
        "recording": incident.recording,
        "verdict": incident.verdict,
        "silenced_by": incident.silenced_by,
        "note": incident.note,
        "verdicts": [verdict.to_json() for verdict in incident.verdicts],
        "summary": summary(incident),
    }


def silences_for_user(
    incidents: Sequence[Incident], windows: Sequence[MaintenanceWindow]
) -> list[Json]:
    """List an asset's dismissals and maintenance windows, each with the incidents that it has
    silenced.
    """
    listed: list[Json] = [
        {
            "id": one.id,
            "asset": one.asset,
            "kind": "dismissal",
            "start": one.start,
            "end": one.scope.until,
        }
        | {"summary": summary(one), "note": one.note}
        for one in dismissals_among(incidents)
    ]
    listed += [
        {
            "id": one.id,
            "asset": one.asset,
            "kind": "maintenance",
            "start": one.start,
            "end": one.end,
        }
        | {"summary": "Maintenance", "note": one.note}
        for one in windows
        if not one.is_withdrawn
    ]
    return [
        entry | {"silenced": [one.id for one in incidents if one.silenced_by == entry["id"]]}
        for entry in listed
    ]


def in_brief(incident: Incident, keys: Sequence[str]) -> Json:
    shown = for_user(incident)
    return {name: shown[name] for name in keys}


def summary(incident: Incident) -> str:
    """Say in one line what is wrong."""
    names = incident.affected
    if incident.problem in OF_THE_FEED:
        return OF_THE_FEED[incident.problem]
    if incident.problem == "dead":
        return f"Nothing came from {_some([entry.sensor for entry in incident.sensors])}"
    if incident.problem == "unfamiliar":
        return f"{_some(names)} left the range of the training data, so only larger faults show"
    if not names:
        return "The score rose, and no sensor stands out"
    others = f"; also {_some(names[1:])}" if names[1:] else ""
    if incident.problem in ("stuck", "garbled"):
        return _bad_reading(incident.sensors[0], incident.problem) + others
    lead = incident.sensors[0]
    if lead.is_new_state:
        return f"{lead.sensor} was {lead.observed}, which it never was in the history{others}"
    if lead.missed:
        return f"{lead.sensor} did not {lead.missed}{others}"
    if lead.limit is not None:
        return _crossing(lead) + others
    return (
        _reading(incident.sensors[0], "averages" if incident.kind == "lasting" else "read") + others
    )


def period(incident: Incident, zone: str | None = None) -> str:
    """Say what kind of incident it is, and from when to when."""
    start, kind = when(incident.start, zone), KINDS[incident.kind]
    if incident.end is None:
        return f"{kind}, since {start}. It is still going on."
    return f"{kind}, from {start} to {when(incident.end, zone)}."


def course(incident: Incident, zone: str | None = None, has_limits: bool = False) -> list[str]:
    """Say how often an incident has shown, what it adds up to, and where it is heading."""
    said = [f"{_crossing(entry)}." for entry in incident.sensors[1:] if entry.limit is not None]
    if incident.occurrences > 1:
        said.append(f"It has appeared {incident.occurrences:,} times.")
    if incident.total_deviation and incident.kind == "lasting":
        lead = incident.sensors[0]
        total = f"{float(f'{incident.total_deviation:.3g}'):+,g}"
        said.append(
            f"In all, {lead.sensor} has been off by {total}{_unit(lead) or ' units'} times hours."
        )
    if forecast := incident.forecast:
        time, earliest, latest = (
            when(moment, zone) for moment in (forecast.time, forecast.earliest, forecast.latest)
        )
        said.append(
            f"{forecast.sensor} is forecast to reach its limit of {forecast.limit:g} around {time} "
            f"(80% between {earliest} and {latest})."
        )
    elif has_limits and incident.is_open and all(entry.limit is None for entry in incident.sensors):
        said.append("There is no clear trend towards a limit.")
    return said


def consequence(incident: Incident, verdict: str) -> str | None:
    """Say what a verdict would mean for training."""
    if incident.recording:
        return (
            f"Its rows are those of {incident.recording} and not of the history, so no training "
            "learns from it."
        )
    if incident.kind == "data":
        return None if verdict == "fault" else CONSEQUENCES["dismiss"]
    return CONSEQUENCES[verdict]


def how_judged(record: Json) -> str:
    """Say what the expected values of an event or an incident were computed from."""
    entries = record["sensors"]
    basis = entries[0].get("expected_from", "others") if entries else "others"
    hidden = [entry["sensor"] for entry in entries[1:] if "hidden" in entry]
    without = f", without {_some(hidden)}" if hidden and basis != "inputs" else ""
    return f"Expected is {EXPECTED_FROM[basis]}{without}."


def title(incident: Incident) -> str:
    """Name an incident in a sentence about something else: by its sensor, its start and its id."""
    subject = (
        OF_THE_FEED.get(incident.problem or "")
        or _some(incident.main_sensors[:1])
        or "The score rose"
    )
    return f'"{subject}, {when(incident.start)}" ({incident.id})'


def _some(names: list[str]) -> str:
    return ", ".join(names[:NAMED]) + (
        f" and {len(names) - NAMED} more" if len(names) > NAMED else ""
    )


def _crossing(entry: SensorEvidence) -> str:
    assert entry.limit is not None and entry.beyond_limit is not None
    unit = _unit(replace(entry, kind="measurement") if entry.kind == "growth" else entry)
    side = "over" if entry.beyond_limit > entry.limit else "under"
    reading = f"{entry.beyond_limit:.7g}{unit}"
    return f"{entry.sensor} reached {reading}, {side} its limit of {entry.limit:.7g}{unit}"


def _bad_reading(entry: SensorEvidence, problem: str) -> str:
    value = (
        f"{entry.observed:g}" if isinstance(entry.observed, float) else entry.observed or "a value"
    )
    if problem == "stuck":
        return f"{entry.sensor} is stuck at {value}{_unit(entry)}"
    return f"{entry.sensor} read {value}, which is no measurement"


def _reading(entry: SensorEvidence, verb: str) -> str:
    sensor, observed, expected, unit = entry.sensor, entry.observed, entry.expected, _unit(entry)
    if observed is None or expected is None or observed == expected:
        return f"{sensor} scatters unusually" if entry.statistic else f"{sensor} behaved unusually"
    if isinstance(observed, str) or isinstance(expected, str):
        return f"{sensor} was {observed} where {expected} was expected"
    if entry.statistic:
        return f"{sensor} scatters by {observed:.3g}{unit} where {expected:.3g}{unit} is usual"
    change = entry.change or 0
    digits = 12 if entry.kind == "offset" else 4 if abs(change) > 0.01 * abs(expected) else 6
    verb = "changes by" if entry.kind == "growth" else verb
    said = (
        f"{sensor} {verb} {observed:.{digits}g}{unit} where {expected:.{digits}g}{unit} is expected"
    )
    return f"{said} ({float(f'{change:.3g}'):+g}{unit})"


def _unit(entry: SensorEvidence) -> str:
    if entry.kind == "growth":
        return (f" {entry.unit}" if entry.unit else "") + " a day"
    return (f" {entry.unit}" if entry.unit else "") + " a second" * (
        entry.kind == "counter" and bool(entry.unit)
    )


def overview(incidents: Sequence[Incident]) -> Json:
    """Count what waits for a person, or for a training, for a run's summary."""
    unanswered = sorted(
        (one for one in incidents if one.needs_answer), key=lambda one: (one.rank, one.is_open)
    )
    return {
        "unanswered": len(unanswered),
        "open": sum(one.is_open for one in unanswered),
        "newest": [
            in_brief(one, ["id", "kind", "priority", "start", "summary"])
            for one in unanswered[: -NAMED - 1 : -1]
        ],
        "not_yet_learned": [
            one.id
            for one in incidents
            if one.verdict == "normal" and is_change(one) and one.is_open
        ],
    }
