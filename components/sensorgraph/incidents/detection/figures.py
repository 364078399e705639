"""Work out what each sensor of an incident read, and should have read."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sensorgraph.core.time import DAY, HOUR
from sensorgraph.evidence.explanation import Explanation
from sensorgraph.evidence.finding import Deviation, Finding
from sensorgraph.evidence.log import SHOWN_DAYS, Log
from sensorgraph.evidence.statistics import evidence_step
from sensorgraph.evidence.totals import Totals
from sensorgraph.evidence.view import Basis
from sensorgraph.incidents.detection.diagnosis import Diagnosis
from sensorgraph.incidents.detection.row_findings import RowFinding
from sensorgraph.incidents.incident import SensorEvidence, TrendPoint, Value
from sensorgraph.signals.preparation import Preparation

LEAST_SHOWN = 1 / 3  # of a period, for its mean to describe a deviation that comes and goes
DAYS_BEFORE = 7  # with which a trend begins, to show what changed


class Explained(NamedTuple):
    """A finding with its latest explanation. One that was resumed has none."""

    finding: Finding
    explanation: Explanation | None


class _Sighting(NamedTuple):
    """What one finding saw of one sensor."""

    finding: Finding
    explanation: Explanation | None
    totals: Totals
    is_followed: bool  # the totals span the whole finding, and not only the rows that raised it


class Figures:
    def __init__(self, preparation: Preparation, diagnosis: Diagnosis) -> None:
        self.preparation = preparation
        self.signals = preparation.signals
        self.diagnosis = diagnosis
        self.moment = diagnosis.moment_of_time

    def fill_in(self, entry: SensorEvidence, findings: Sequence[Explained]) -> SensorEvidence:
        """Show a sensor over its longest finding if that lasted a day, or else over its largest."""
        entry = replace(entry, unit=self.preparation.settings_of(entry.sensor).unit)
        if entry.sensor not in self.signals.sensors:
            return entry
        sensor = self.signals.sensors.index(entry.sensor)
        for finding, _ in findings:
            if isinstance(finding, RowFinding) and self.signals.owners[finding.column] == sensor:
                entry = self._with_named_cause(entry, finding, sensor)
        sightings = self._sightings(sensor, findings)
        if not sightings or entry.is_new_state:
            return entry

        own = [one for one in sightings if self.signals.owners[one.finding.column] == sensor]
        most_of_a_burst = max(
            (one.totals.rows[sensor] for one in own if isinstance(one.finding, RowFinding)),
            default=0,
        )

        def extent(sighting: _Sighting) -> tuple[int, bool, float]:
            finding = sighting.finding
            is_fuller = (
                isinstance(finding, Deviation)
                and self.signals.owners[finding.column] == sensor
                and sighting.totals.rows[sensor] >= most_of_a_burst
            )
            length = sighting.totals.last - sighting.totals.first if sighting.is_followed else 0
            # A resumed sensor has a finding in each view, and keeps that of its record.
            is_as_recorded = not sighting.explanation and finding.basis == (
                entry.expected_from or "others"
            )
            observed, expected, _ = np.nan_to_num(sighting.totals.means[:, sensor])
            # A burst is noisy, so it must be clearly larger than a deviation with more rows.
            size = abs(observed - expected) * (2 if is_fuller else 1)
            return length if length > DAY else 0, is_as_recorded, size

        finding, explanation, totals, _ = max(sightings, key=extent)
        if explanation is None and not finding.is_of_level:
            return entry
        basis = explanation.basis if explanation else finding.basis
        entry = replace(
            entry,
            period=(self.moment(totals.first), self.moment(totals.last)),
            expected_from=None if basis == "others" else basis,
        )
        if explanation is None or explanation.scatter is None:
            expected, observed = self._means(sensor, totals)
            return replace(entry, expected=expected, observed=observed, statistic=None)
        scatter = explanation.scatter[:, sensor]
        if not (self.signals.kind(entry.sensor).has_range and np.isfinite(scatter).all()):
            return replace(entry, expected=None, observed=None, statistic="scatter")
        now, usual = (float(f"{size:.3g}") for size in scatter)
        return replace(entry, expected=usual, observed=now, statistic="scatter")

    def trend(self, entry: SensorEvidence, log: Log, start: int, seen: int) -> list[TrendPoint]:
        """List a sensor's daily means, from a week before some time to another."""
        sensor = self.signals.sensors.index(entry.sensor)
        basis: Basis = entry.expected_from or "others"
        end = (seen // DAY + 1) * DAY
        first = max(start - DAYS_BEFORE * DAY, end - SHOWN_DAYS * DAY)
        days = [day.get(basis, day["others"]) for day in log.days]
        return [
            TrendPoint(entry.sensor, self.moment(day.last), *self._means(sensor, day))
            for day in days
            if first <= day.last < end
        ]

    def total_deviation(
        self, name: str, findings: Sequence[Explained], recorded: float | None
    ) -> float | None:
        """Sum a sensor's residuals over time, in its unit times hours.

        Of findings that overlap, the longest counts. `recorded` is the total of a resumed incident.
        """
        if name not in self.signals.sensors or self.signals.kind(name).name == "state":
            return recorded
        sensor = self.signals.sensors.index(name)
        sightings = [
            sighting
            for sighting in self._sightings(sensor, findings)
            if sighting.finding.is_of_level and sighting.totals.rows[sensor]
        ]
        sightings.sort(key=lambda sighting: sighting.totals.first - sighting.totals.last)
        total = recorded
        counted: list[Totals] = []
        for finding, _, totals, is_followed in sightings:
            if any(totals.first <= other.last and other.first <= totals.last for other in counted):
                continue
            counted.append(totals)
            observed, expected, _ = totals.means
            amount = self.signals.difference(observed, expected, name) * totals.rows[sensor]
            step = self.preparation.pace.step
            if isinstance(finding, Deviation):
                step = evidence_step(step)
                amount -= finding.recorded_sum if is_followed and recorded is not None else 0
            total = (total or 0) + amount * step / HOUR
        return None if total is None else float(f"{total:.6g}")

    def _sightings(self, sensor: int, findings: Sequence[Explained]) -> list[_Sighting]:
        sightings = []
        for finding, explanation in findings:
            is_own = self.signals.owners[finding.column] == sensor
            if is_own and finding.totals and (finding.is_of_level or not explanation):
                sightings.append(_Sighting(finding, explanation, finding.totals, True))
            elif explanation and (
                is_own or sensor in [suspect.sensor for suspect in explanation.suspects]
            ):
                sightings.append(_Sighting(finding, explanation, explanation.totals, False))
        return _joined(sightings)

    def _with_named_cause(
        self, entry: SensorEvidence, finding: RowFinding, sensor: int
    ) -> SensorEvidence:
        """Add the routine that a sensor missed, the limit that it crossed, or its new state."""
        if isinstance(finding.reading, str):
            return replace(entry, observed=finding.reading, is_new_state=True)
        if finding.reading is not None and entry.limit is None:
            limits = self.preparation.limits[sensor]
            is_low = limits.low is not None and finding.reading < limits.low
            limit = limits.low if is_low else limits.high
            return replace(entry, limit=limit, beyond_limit=float(f"{finding.reading:.7g}"))
        return replace(entry, missed=entry.missed or finding.missed.get(finding.column))

    def _means(self, sensor: int, totals: Totals) -> tuple[Value, Value]:
        """Return a sensor's mean expected and observed values, in its own units."""
        observed, expected = self.signals.decode(totals.means[:2])[:, sensor]
        return self.diagnosis.shown(sensor, expected), self.diagnosis.shown(sensor, observed)


def _joined(sightings: list[_Sighting]) -> list[_Sighting]:
    """Add one that spans the deviations which are like the longest, unless it is mostly pauses."""
    followed = [
        (sighting, sighting.finding)
        for sighting in sightings
        if sighting.is_followed and isinstance(sighting.finding, Deviation)
    ]
    if len(followed) < 2:
        return sightings
    longest = max(followed, key=lambda pair: pair[0].totals.last - pair[0].totals.first)[1]
    alike = [
        pair for pair in followed if (pair[1].basis, pair[1].sign) == (longest.basis, longest.sign)
    ]
    first, first_finding = min(alike, key=lambda pair: pair[0].totals.first)
    last, last_finding = max(alike, key=lambda pair: pair[0].totals.last)
    shown = sum(sighting.totals.last - sighting.totals.first for sighting, _ in alike)
    if first is last or shown < LEAST_SHOWN * (last.totals.last - first.totals.first):
        return sightings
    sums = last_finding.sums_before + last.totals.sums - first_finding.sums_before
    return [*sightings, first._replace(totals=Totals(first.totals.first, last.totals.last, sums))]
