"""An incident while it is being followed, and its description."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sensorgraph.core.types import Array, Json
from sensorgraph.incidents.detection.diagnosis import LEAST_SHARE, Diagnosis, EvidenceTotals
from sensorgraph.incidents.detection.shifts import Day
from sensorgraph.incidents.incident import new_record
from sensorgraph.preparation.prepare import Preparation
from sensorgraph.preparation.reference import Reference

TRENDS = 3  # sensors


@dataclass(frozen=True)
class ShiftSnapshot:
    """A lasting change on one day."""

    day: Day
    columns: list[int]
    severity: float


@dataclass
class OpenIncident:
    """`start`, `raised` and `seen` are ticks. The other positions count the rows that were watched."""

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
    resumed: Json | None = None  # its record so far, if it was raised before these rows

    def snapshot(self, day: Day, columns: list[int], severity: float) -> None:
        self.latest = ShiftSnapshot(day, columns, severity)
        if self.worst is None or severity > self.worst.severity:
            self.worst = self.latest


class Describer:
    def __init__(self, preparation: Preparation, reference: Reference, diagnosis: Diagnosis) -> None:
        self.signals, self.scaler = preparation.signals, preparation.scaler
        self.reference, self.diagnosis, self.moment = reference, diagnosis, diagnosis.moment

    def describe(self, tracked: OpenIncident, ended: bool, days: Sequence[Day]) -> Json:
        record = tracked.resumed or new_record()
        if tracked.tally.rows and not tracked.resumed:
            event = self.diagnosis.describe(tracked.tally, ongoing=not ended)
            record = record | {name: event[name] for name in ("severity", "sensors", "first_sensor", "relations")}
        # A day that ends with the repair no longer shows what was wrong.
        if tracked.lasting and (snapshot := tracked.worst if ended else tracked.latest):
            record = record | self._of_change(tracked, snapshot, days)
        return record | {
            "id": tracked.id,
            "kind": "data" if tracked.garbled else "lasting" if tracked.lasting else "sudden",
            "problem": "garbled" if tracked.garbled else None,
            "start": self.moment(tracked.start),
            "raised": self.moment(tracked.raised),
            "end": self.moment(tracked.seen) if ended else None,
            "seen": self.moment(tracked.seen),
        }

    def _of_change(self, tracked: OpenIncident, snapshot: ShiftSnapshot, days: Sequence[Day]) -> Json:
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

        names, values = (
            self.signals.sensors,
            {"expected": self._in_units(expected), "observed": self._in_units(observed)},
        )

        def shown(sensor: int, row: int) -> Json:
            return {what: self.diagnosis.shown(sensor, table[row, sensor]) for what, table in values.items()}

        return {
            "severity": round(snapshot.severity, 2),
            "sensors": [
                {
                    "sensor": names[sensor],
                    "kind": self.signals.kind(names[sensor]).name,
                    "share": round(float(shares[sensor]), 4),
                    **shown(sensor, 0),
                    "since": self.moment(tracked.start),
                }
                for sensor in ranked
            ],
            "relations": relations,
            "trend": [
                {"sensor": names[sensor], "time": self.moment(day.end), **shown(sensor, row)}
                for sensor in ranked[:TRENDS]
                for row, day in enumerate(course, 1)
            ],
        }

    def _in_units(self, scaled: Array) -> Array:
        return self.signals.decode(self.scaler.unscale(scaled))
