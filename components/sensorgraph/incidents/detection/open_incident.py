"""An incident while it is being followed, and its description."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sensorgraph.core.types import Array
from sensorgraph.incidents import transitions
from sensorgraph.incidents.detection.diagnosis import Cause, Diagnosis, EvidenceTotals
from sensorgraph.incidents.detection.shifts import Day
from sensorgraph.incidents.incident import LEAST_SHARE, Incident, SensorEvidence, TrendPoint, Value
from sensorgraph.preparation.prepare import Preparation
from sensorgraph.preparation.reference import Reference

TRENDS = 3  # sensors
NO_CAUSE = Cause(None, (), None, ())


@dataclass(frozen=True)
class ShiftSnapshot:
    """A lasting change on one day."""

    day: Day
    columns: list[int]
    severity: float


@dataclass
class OpenIncident:
    """An incident that the tracker is following.

    `start`, `raised` and `seen` are ticks. The other positions count the rows that were watched.
    """

    id: str
    start: int
    raised: int
    seen: int
    tally: EvidenceTotals  # of its bursts
    raised_row: int
    seen_row: int
    burst_row: int = -(1 << 40)
    held_blocks: int = 0
    lasting: bool = False
    garbled: bool = False
    columns: list[int] = field(default_factory=list)  # that have strayed
    latest: ShiftSnapshot | None = None
    worst: ShiftSnapshot | None = None
    resumed: Incident | None = None  # its record so far, if it was raised before these rows

    def snapshot(self, day: Day, columns: list[int], severity: float) -> None:
        self.latest = ShiftSnapshot(day, columns, severity)
        if self.worst is None or severity > self.worst.severity:
            self.worst = self.latest


class Describer:
    def __init__(self, preparation: Preparation, reference: Reference, diagnosis: Diagnosis) -> None:
        self.signals, self.scaler = preparation.signals, preparation.scaler
        self.reference, self.diagnosis, self.moment = reference, diagnosis, diagnosis.moment

    def describe(self, tracked: OpenIncident, ended: bool, days: Sequence[Day]) -> Incident:
        cause = tracked.resumed or (self.diagnosis.cause(tracked.tally) if tracked.tally.rows else NO_CAUSE)
        incident = Incident(
            id=tracked.id,
            kind="data" if tracked.garbled else "lasting" if tracked.lasting else "sudden",
            problem="garbled" if tracked.garbled else None,
            start=self.moment(tracked.start),
            raised=self.moment(tracked.raised),
            seen=self.moment(tracked.seen),
            severity=cause.severity,
            sensors=cause.sensors,
            first_sensor=cause.first_sensor,
            relations=cause.relations,
            trend=tracked.resumed.trend if tracked.resumed else (),
        )
        # A day that ends with the repair no longer shows what was wrong.
        if tracked.lasting and (snapshot := tracked.worst if ended else tracked.latest):
            incident = self._with_change(incident, tracked, snapshot, days)
        return transitions.end(incident) if ended else incident

    def _with_change(
        self, incident: Incident, tracked: OpenIncident, snapshot: ShiftSnapshot, days: Sequence[Day]
    ) -> Incident:
        assert tracked.latest is not None
        columns, latest = snapshot.columns, tracked.latest.day
        course = [day for day in days if tracked.start <= day.end < latest.end] + [latest]
        observed = np.array([day.mean for day in (snapshot.day, *course)])  # [1 + days, columns]
        expected = observed.copy()
        expected[:, columns] = self.reference.expected(observed, columns)
        misfit = self.signals.by_sensor((observed[0] - expected[0]) ** 2 * self.reference.precision.diagonal())
        shares = misfit / max(misfit.sum(), 1e-12)
        ranked = sorted(set(self.signals.owners[columns].tolist()), key=lambda sensor: -shares[sensor])
        relations = self.diagnosis.broken(
            self.diagnosis.relations.squared_deviations(observed[:1]), shares >= LEAST_SHARE
        )

        names, in_units = self.signals.sensors, (self._in_units(expected), self._in_units(observed))

        def shown(sensor: int, row: int) -> tuple[Value, Value]:
            implied, read = (self.diagnosis.shown(sensor, table[row, sensor]) for table in in_units)
            return implied, read

        sensors = tuple(
            SensorEvidence(
                names[i], self.signals.kind(names[i]).name, round(float(shares[i]), 4), *shown(i, 0), incident.start
            )
            for i in ranked
        )
        trend = tuple(
            TrendPoint(names[sensor], self.moment(day.end), *shown(sensor, row))
            for sensor in ranked[:TRENDS]
            for row, day in enumerate(course, 1)
        )
        return replace(
            incident, severity=round(snapshot.severity, 2), sensors=sensors, relations=relations, trend=trend
        )

    def _in_units(self, scaled: Array) -> Array:
        return self.signals.decode(self.scaler.unscale(scaled))
