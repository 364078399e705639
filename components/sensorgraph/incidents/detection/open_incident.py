"""An incident while it is being followed, and its description."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sensorgraph.core.time import DAY, Moment
from sensorgraph.core.types import Array
from sensorgraph.incidents import transitions
from sensorgraph.incidents.detection.deviation import Deviation
from sensorgraph.incidents.detection.deviations import Day
from sensorgraph.incidents.detection.diagnosis import (
    LISTED_SENSORS,
    Cause,
    Diagnosis,
    EvidenceTotals,
)
from sensorgraph.incidents.incident import Incident, SensorEvidence, TrendPoint, Value
from sensorgraph.preparation.preparation import Preparation

TRENDS = 3  # sensors
DAYS_BEFORE = 7  # with which a trend begins, to show what changed


@dataclass(eq=False)
class OpenIncident:
    """An incident that the tracker is following. Its times are in microseconds."""

    id: str
    start: int
    raised: int
    tally: EvidenceTotals | None = None  # of its first rows, if a burst raised it
    # [sensors] what those that jumped together had read; NaN for the others
    before: Array | None = None
    missed: dict[str, str] = field(default_factory=dict)  # by sensor, the routine that did not come
    burst: int | None = None  # the time of its last burst
    deviations: list[Deviation] = field(default_factory=list)
    suspects: set[int] = field(default_factory=set)  # the sensors that it was seen in
    main: set[int] = field(default_factory=set)  # those of them with a fair share
    # they have a share only as they depend on the lead
    bystanders: set[int] = field(default_factory=set)
    lead: int | None = None  # the one with the largest
    resumed: Incident | None = None  # its record so far, if it was raised before these rows

    @property
    def seen(self) -> int:
        return max([self.burst or self.raised, *(deviation.seen for deviation in self.deviations)])


class Describer:
    STATE = ("tick",)

    def __init__(self, preparation: Preparation, diagnosis: Diagnosis) -> None:
        self.preparation, self.signals, self.diagnosis = preparation, preparation.signals, diagnosis
        self.lasting = max(DAY, 2 * preparation.pace.step)
        self.tick = 1  # in microseconds

    def describe(self, tracked: OpenIncident, ended: bool, days: Sequence[Day]) -> Incident:
        incident = self.as_raised(tracked)
        if tracked.resumed or (tracked.deviations and tracked.seen - tracked.start >= self.lasting):
            incident = self._with_course(replace(incident, kind="lasting"), tracked, days)
        return transitions.end(incident) if ended else incident

    def as_raised(self, tracked: OpenIncident) -> Incident:
        """Describe an incident by the evidence that raised it."""
        cause = tracked.resumed or (
            self.diagnosis.cause(tracked.tally) if tracked.tally else self._cause(tracked)
        )
        return Incident(
            id=tracked.id,
            kind="sudden",
            start=self._moment(tracked.start),
            raised=self._moment(tracked.raised),
            seen=self._moment(tracked.seen),
            severity=cause.severity,
            sensors=tuple(self._completed(entry, tracked) for entry in cause.sensors),
            first_sensor=cause.first_sensor,
            relations=cause.relations,
        )

    def _completed(self, entry: SensorEvidence, tracked: OpenIncident) -> SensorEvidence:
        """Add a sensor's unit, and the routine that it missed."""
        unit = self.preparation.settings_of(entry.sensor).unit
        missed = tracked.missed.get(entry.sensor, entry.missed)
        return replace(entry, unit=unit, missed=missed)

    def _moment(self, time: int) -> Moment:
        return self.diagnosis.moment(time // self.tick)

    def _cause(self, tracked: OpenIncident) -> Cause:
        """Describe the deviation that raised an incident."""
        first = tracked.deviations[0]
        sensors = tuple(
            self._evidence(first, rank) for rank in range(min(len(first.suspects), LISTED_SENSORS))
        )
        return Cause(round(first.severity, 2), sensors, sensors[0].sensor, first.relations)

    def _evidence(self, deviation: Deviation, rank: int) -> SensorEvidence:
        suspect = deviation.suspects[rank]
        name = self.signals.sensors[suspect.sensor]
        share = suspect.weight / sum(one.weight for one in deviation.suspects)
        kind, since = self.signals.kind(name), self._moment(suspect.start)
        entry = SensorEvidence(name, kind.name, round(float(share), 4), since=since)
        if not deviation.is_scatter:
            return _showing(
                entry, *self._values(suspect.sensor, suspect.expected, suspect.observed)
            )
        if kind.has_range and np.isfinite(suspect.observed + suspect.expected):
            entry = _showing(
                entry, float(f"{suspect.expected:.3g}"), float(f"{suspect.observed:.3g}")
            )
        return replace(entry, statistic="scatter")

    def _values(self, sensor: int, expected: float, observed: float) -> tuple[Value, Value]:
        return self.diagnosis.shown(sensor, expected), self.diagnosis.shown(sensor, observed)

    def _with_course(
        self, incident: Incident, tracked: OpenIncident, days: Sequence[Day]
    ) -> Incident:
        """Add the daily means of the sensors that deviate, and show each of them on its worst
        day.
        """
        sensors, trend = {entry.sensor: entry for entry in incident.sensors}, list[TrendPoint]()
        shown = [
            day
            for day in days
            if tracked.start - DAYS_BEFORE * DAY <= day.end < (tracked.seen // DAY + 1) * DAY
        ]
        by_length = sorted(
            tracked.deviations, key=lambda deviation: deviation.seen - deviation.start
        )
        longest = {self.signals.columns[deviation.column]: deviation for deviation in by_length}
        for name in [name for name in sensors if name in longest][:TRENDS]:
            deviation = longest[name]
            if deviation.is_scatter and deviation.suspects:
                sensors[name] = replace(
                    self._evidence(deviation, 0), share=sensors[name].share, unit=sensors[name].unit
                )
            elif shown and shown[-1].end >= tracked.start and not deviation.is_scatter:
                points, worst = self._trend(deviation, shown, tracked.start)
                trend += points
                sensors[name] = (
                    _showing(sensors[name], worst.expected, worst.observed)
                    if worst
                    else sensors[name]
                )
        severities = [deviation.severity for deviation in tracked.deviations]
        severity = max([*severities, (tracked.resumed.severity if tracked.resumed else None) or 1])
        return replace(
            incident,
            severity=round(severity, 2),
            sensors=tuple(sensors.values()),
            trend=tuple(trend),
        )

    def _trend(
        self, deviation: Deviation, days: Sequence[Day], start: int
    ) -> tuple[list[TrendPoint], TrendPoint | None]:
        """Return a point for each day, and the worst of those from `start` on."""
        name, sensor = self.signals.columns[deviation.column], self.signals.owners[deviation.column]
        observed, expected = np.stack([day.means(deviation.view) for day in days], axis=1)
        in_units = (
            self.signals.decode(means - self.signals.origins)[:, sensor]
            for means in (expected, observed)
        )
        points = [
            TrendPoint(name, self._moment(day.end), *self._values(sensor, *values))
            for day, *values in zip(days, *in_units)
        ]
        rows = np.array(
            [day.rows[deviation.view, deviation.column] * (day.end >= start) for day in days]
        )
        sizes = deviation.sign * (observed - expected)[:, deviation.column]
        sizes = np.where(2 * rows > rows.max(), sizes, 0)  # a few rows make no day
        return points, points[int(sizes.argmax())] if sizes.max() > 0 else None


def _showing(entry: SensorEvidence, expected: Value, observed: Value) -> SensorEvidence:
    return replace(entry, expected=expected, observed=observed, statistic=None)
