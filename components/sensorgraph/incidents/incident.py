"""Incidents and verdicts as typed records. docs/incidents.md describes the JSON that users get of
them.
"""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from enum import StrEnum
from functools import cache
from typing import Any, Literal, get_args

from pydantic import TypeAdapter

from sensorgraph.core.time import Moment, tick_of
from sensorgraph.core.types import Json
from sensorgraph.evidence.thresholds import GROWTH
from sensorgraph.signals.kinds.angle import DEGREES
from sensorgraph.signals.learned_verdicts import HARMLESS, Answer
from sensorgraph.signals.timing.pace import Pace
from sensorgraph.workspace.renaming import with_present_names

IncidentKind = Literal["sudden", "lasting", "data"]
DataProblem = Literal["silent", "frozen", "rate", "dead", "stuck", "garbled", "unfamiliar"]
Priority = Literal["notice", "warning", "critical"]
PRIORITIES: tuple[Priority, ...] = get_args(Priority)  # by rank
Value = float | str | None  # in the sensor's own units, or the word for a state

ID_DIGITS = 8
LEAST_SHARE = 0.1  # of the evidence, for a sensor to count as a main one
SUSPECT_SHARE = 0.05  # less is noise
OPTIONAL = (
    "unit",
    "statistic",
    "missed",
    "period",
    "expected_from",
    "hidden",
    "turn",
    "limit",
    "beyond_limit",
    "is_new_state",
)
PUBLIC_FIELDS = (
    *("id", "asset", "kind", "problem", "start", "raised", "end", "seen"),
    *("severity", "sensors", "first_sensor", "relations", "trend"),
    *("priorities", "occurrences", "forecast", "total_deviation"),
)


class IncidentState(StrEnum):
    """Where an incident stands. `transitions.py` moves it from one state to another."""

    OPEN = "open"  # it still shows
    LEARNED = "learned"  # it never went away, and the champion has learned that it is normal
    ENDED = "ended"


@dataclass(frozen=True)
class SensorEvidence:
    """One sensor's part in an event or an incident."""

    sensor: str
    kind: str  # of signal
    share: float
    expected: Value = None
    observed: Value = None
    since: Moment | None = None
    unit: str | None = None
    # if `expected` and `observed` are standard deviations
    statistic: Literal["scatter"] | None = None
    missed: str | None = None  # a routine, such as "rise at 06:00, as it did on each of 21 days"
    period: tuple[Moment, Moment] | None = None  # over which `expected` and `observed` are means
    # what it was expected from, if not from the other sensors
    expected_from: Literal["inputs", "reference"] | None = None
    hidden: bool = False  # it served as no source for the others
    turn: float | None = None  # a whole one, for an angle that is not in degrees
    limit: float | None = None  # one of the user's, which it has crossed
    beyond_limit: float | None = None  # the reading with which it did
    is_new_state: bool = False  # the history never had the one that was observed

    @property
    def signs(self) -> list[int]:
        """In which direction its columns may be off."""
        return (
            [1, -1]
            if self.change is None or self.kind == "angle"
            else [1 if self.change > 0 else -1]
        )

    @property
    def change(self) -> float | None:
        """What was observed less what was expected, if both are numbers."""
        if not (isinstance(self.observed, float) and isinstance(self.expected, float)):
            return None
        change = self.observed - self.expected
        if self.kind != "angle" or self.statistic:
            return change
        turn = self.turn or DEGREES
        return (change + turn / 2) % turn - turn / 2

    def to_json(self) -> Json:
        entry = vars(self) | {"period": self.period and list(self.period)}
        return {
            name: value
            for name, value in entry.items()
            if name not in OPTIONAL or not (value is None or value is False)
        }


@dataclass(frozen=True)
class Scope:
    """What a person saw of an incident when they answered it."""

    kind: IncidentKind
    until: Moment
    severity: float | None
    sensors: tuple[SensorEvidence, ...]
    priority: Priority = "warning"

    def covers(self, incident: "Incident") -> bool:
        """Return whether an incident is like what was seen, and no more urgent.

        It has the same sensors, and its leading one is off in the same way and little further.
        """
        if incident.rank > PRIORITIES.index(self.priority) or not incident.has_only_sensors_of(
            self
        ):
            return False
        if incident.problem or not incident.sensors:
            return bool(incident.problem)
        now = incident.sensors[0]
        alike = [
            entry
            for entry in self.sensors
            if (entry.sensor, entry.statistic) == (now.sensor, now.statistic)
        ]
        if not alike:
            return False
        if now.change is None or not alike[0].change:  # a state, or a sensor without figures
            is_no_worse = (incident.severity or 0) <= GROWTH * (self.severity or 0)
            return now.observed == alike[0].observed and (now.is_new_state or is_no_worse)
        return 0 <= now.change / alike[0].change <= GROWTH

    def to_json(self) -> Json:
        return vars(self) | {"sensors": [entry.to_json() for entry in self.sensors]}

    @staticmethod
    def from_json(stored: Json) -> "Scope":
        scope: Scope = _validator(Scope).validate_python(stored)
        return scope


@dataclass(frozen=True)
class Verdict:
    """A person's answer to an incident."""

    time: str  # ISO 8601, UTC
    answer: Answer | None  # None withdraws the one before
    note: str | None = None
    scope: Scope | None = None  # without one, it covers all of its incident

    def to_json(self) -> Json:
        scope = {"scope": self.scope.to_json()} if self.scope else {}
        return {"time": self.time, "verdict": self.answer, "note": self.note} | scope

    @staticmethod
    def from_json(stored: Json) -> "Verdict":
        """Check a stored verdict, and return it. Raises `ValueError` if it is malformed."""
        verdict: Verdict = _validator(Verdict).validate_python(
            stored | {"answer": stored["verdict"]}
        )
        return verdict


@dataclass(frozen=True)
class BrokenRelation:
    """An edge of the relation network along which the target no longer follows the source."""

    source: str
    target: str
    deviation: float  # the target's mean residual, in standard deviations


@dataclass(frozen=True)
class TrendPoint:
    """One sensor's mean on one day of a lasting incident."""

    sensor: str
    time: Moment
    expected: Value
    observed: Value


@dataclass(frozen=True)
class PriorityChange:
    """The moment at which an incident reached a priority."""

    time: Moment
    priority: Priority


@dataclass(frozen=True)
class Forecast:
    """When a sensor will reach its limit, with an 80% interval."""

    sensor: str
    limit: float
    time: Moment
    earliest: Moment
    latest: Moment


@dataclass(frozen=True, kw_only=True)
class Incident:
    """What a person is told: some sensors, a period and one cause."""

    id: str
    asset: str | None = None
    kind: IncidentKind
    problem: DataProblem | None = None
    state: IncidentState = IncidentState.OPEN
    start: Moment
    raised: Moment  # when there was enough evidence to tell it
    end: Moment | None = None  # None while it is open
    seen: Moment  # the last row in which it showed
    severity: float | None = None
    sensors: tuple[SensorEvidence, ...] = ()  # the largest share first
    first_sensor: str | None = None
    relations: tuple[BrokenRelation, ...] = ()
    trend: tuple[TrendPoint, ...] = ()
    priorities: tuple[PriorityChange, ...] = ()  # the first, and each rise
    occurrences: int = 1
    forecast: Forecast | None = None
    total_deviation: float | None = None  # of the leading sensor, in its unit times hours
    verdicts: tuple[Verdict, ...] = ()  # oldest first
    # microseconds between the rows of the model that found it; None without times
    interval: int | None = None
    recording: str | None = None  # names its rows, if they are not part of the history
    hindsight: bool = False  # it was found in a history that had been declared normal
    steady: Moment | None = None  # stands in for the trend, which a review does not keep
    # the id of the dismissed incident or the maintenance window that covers it
    silenced_by: str | None = None

    def __post_init__(self) -> None:
        if self.is_open != (self.end is None):
            raise ValueError(f"the incident {self.id} is {self.state}, but its end is {self.end}")

    @property
    def is_open(self) -> bool:
        return self.state is IncidentState.OPEN

    @property
    def is_learned(self) -> bool:
        return self.state is IncidentState.LEARNED

    @property
    def has_ended(self) -> bool:
        return self.state is IncidentState.ENDED

    @property
    def priority(self) -> Priority:
        return self.priorities[-1].priority if self.priorities else "warning"

    @property
    def rank(self) -> int:
        """Its priority as a number, which is higher for a more urgent one."""
        return PRIORITIES.index(self.priority)

    @property
    def verdict(self) -> Answer | None:
        """The latest answer, unless that called it harmless and it has since become more than the
        person saw.
        """
        if not self.verdicts:
            return None
        answer, saw = self.verdicts[-1].answer, self.verdicts[-1].scope
        if saw is None or answer not in HARMLESS:
            return answer
        # A change can be accepted on its first day, before its size and its kind are known.
        if answer == "normal" and (self.kind == "lasting" or not self.has_ended):
            return answer if self.has_only_sensors_of(saw) else None
        is_no_more = self.kind == saw.kind and self.rank <= PRIORITIES.index(saw.priority)
        return answer if is_no_more and self.has_only_sensors_of(saw) else None

    def has_only_sensors_of(self, saw: Scope) -> bool:
        """Return whether no sensor plays a clearly larger part in it than a person saw, but for the
        one that led.
        """
        shares = {entry.sensor: entry.share for entry in saw.sensors}
        if self.problem:
            return set(self.suspects) <= shares.keys()
        others = [entry for entry in self.sensors if entry.sensor not in list(shares)[:1]]
        return all(entry.share <= shares.get(entry.sensor, 0) + 2 * LEAST_SHARE for entry in others)

    @property
    def needs_answer(self) -> bool:
        return not self.verdict and not self.silenced_by

    @property
    def scope(self) -> Scope:
        """What its latest verdict covers."""
        return (self.verdicts[-1].scope if self.verdicts else None) or self.as_shown()

    def as_shown(self) -> Scope:
        """Return what a person sees of it now."""
        return Scope(
            self.kind, self.seen, self.severity, self.sensors[: len(self.suspects)], self.priority
        )

    @property
    def note(self) -> str | None:
        """The latest note. An answer without one leaves it standing."""
        return next((verdict.note for verdict in reversed(self.verdicts) if verdict.note), None)

    @property
    def pattern(self) -> str:
        """What it shares with incidents that are alike: its kind, its leading sensor, and how that
        is off.
        """
        lead = self.sensors[0] if self.sensors else None
        way = lead and not self.problem and (lead.statistic or lead.signs)
        return short_id(self.recording, self.problem or self.kind, lead and lead.sensor, way)

    @property
    def is_timed(self) -> bool:
        """Whether its moments are times, and not row numbers."""
        return isinstance(self.start, str)

    @property
    def pace(self) -> Pace:
        """The pace of the model that found it."""
        return Pace(self.interval)

    @property
    def main_sensors(self) -> list[str]:
        """The names of the leading sensor, and of any other with a fair share."""
        return [
            entry.sensor
            for rank, entry in enumerate(self.sensors)
            if rank == 0 or entry.share >= LEAST_SHARE
        ]

    @property
    def affected(self) -> list[str]:
        """The names of its main sensors, and of those that are off because of them."""
        main = self.main_sensors
        return [entry.sensor for entry in self.sensors if entry.hidden or entry.sensor in main]

    @property
    def suspects(self) -> list[str]:
        """The names of the sensors that it was seen in, beyond noise."""
        least = 0 if self.problem else SUSPECT_SHARE
        counts = [
            rank + 1
            for rank, entry in enumerate(self.sensors)
            if entry.share >= least or entry.hidden
        ]
        return [entry.sensor for entry in self.sensors[: max(counts, default=1)]]

    def to_json(self) -> Json:
        """Return it as `Model.incidents` does."""
        record = self.to_record()
        public = {name: record[name] for name in PUBLIC_FIELDS}
        return public | {"priority": self.priority, "verdict": self.verdict}

    def to_record(self) -> Json:
        """Return it as it is stored: with every field but the verdicts, which are kept apart."""
        record = {
            field.name: getattr(self, field.name)
            for field in fields(self)
            if field.name != "verdicts"
        }
        record["sensors"] = [entry.to_json() for entry in self.sensors]
        record["forecast"] = self.forecast and dict(vars(self.forecast))
        for name in ("relations", "trend", "priorities"):
            record[name] = [dict(vars(item)) for item in record[name]]
        return record

    def with_present_names(self, renamed: Mapping[str, str]) -> "Incident":
        """Return it with the present name of each sensor that has been renamed."""
        verdicts = [
            Verdict.from_json(with_present_names(verdict.to_json(), renamed))
            for verdict in self.verdicts
        ]
        return Incident.from_record(
            with_present_names(self.to_record(), renamed) | {"verdicts": verdicts}
        )

    @staticmethod
    def from_record(record: Json) -> "Incident":
        """Check a stored record, and return its incident.

        Raises `ValueError` if it is malformed.
        """
        incident: Incident = _validator(Incident).validate_python(record)
        return incident


@cache  # making one is slow
def _validator(record: type) -> TypeAdapter[Any]:
    return TypeAdapter(record)


def rising(changes: Iterable[PriorityChange]) -> tuple[PriorityChange, ...]:
    """Put some changes in order, and keep those that raise the priority."""
    kept: list[PriorityChange] = []
    for change in sorted(
        changes, key=lambda change: (tick_of(change.time), -PRIORITIES.index(change.priority))
    ):
        if not kept or PRIORITIES.index(change.priority) > PRIORITIES.index(kept[-1].priority):
            kept.append(change)
    return tuple(kept)


def oldest_first(incident: Incident) -> tuple[int, str]:
    """Return the key by which incidents are sorted."""
    return tick_of(incident.start), incident.id


def short_id(*parts: object) -> str:
    """Hash some parts into an id, so that a replay names an incident as before."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:ID_DIGITS]
