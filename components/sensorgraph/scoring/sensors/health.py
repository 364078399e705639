"""Say how near each sensor is to an incident, so that wear shows before it is one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sensorgraph.core.readings import Readings
from sensorgraph.core.time import DAY
from sensorgraph.core.types import Array
from sensorgraph.incidents.detection.deviations import Day, DeviationDetector
from sensorgraph.incidents.detection.evidence import CountedRows
from sensorgraph.preparation.expectation.evidence import LEAST_STEP, counted_rows
from sensorgraph.preparation.preparation import Preparation
from sensorgraph.scoring.sensors.model_rows import ModelRows
from sensorgraph.scoring.sensors.thinning import thinned

DAYS = 28  # of rows, in which the slowest average settles
# of the averages that count. A shorter one would reorder the sensors with every row
SHORTEST = DAY // 2
LEAST_SAMPLE = 100  # rows. An average of fewer sampled rows is noisier than its limit allows for
RECENT_DAYS = 7


@dataclass(frozen=True)
class SensorHealth:
    sensor: str
    evidence: float  # the strongest, as a share of what raises an incident
    evidence_of: Literal["level", "scatter"]
    is_read: bool  # on the last day that has rows
    drift: float | None  # observed less the reference's expectation, in the last week
    daily_drift: list[float | None]
    scatter: float | None  # of a single reading


def health_of(
    preparation: Preparation, budget: float, readings: Readings, every: int = 1
) -> list[SensorHealth]:
    """Gather the evidence that a monitor would have after some rows, which were read with
    `Subset.every`.
    """
    preparation, readings = thinned(preparation, readings, every)
    detector, signals = DeviationDetector(preparation, budget), preparation.signals
    evidence = detector.evidence
    detector.push(_counted(ModelRows.of(preparation, readings), detector, is_thinned=every > 1))
    shortest = max(SHORTEST, LEAST_SAMPLE * evidence.step * (every > 1))
    counts = (evidence.durations >= shortest) | (evidence.durations == evidence.durations.max())
    strengths = np.abs(evidence.averages) / evidence.limits * counts[:, None]
    days, view = list(detector.days), evidence.views[evidence.reference]
    daily = np.array([_drift([day], evidence.reference) for day in days]).reshape(
        -1, len(signals.columns)
    )
    recent = _drift(days[-RECENT_DAYS:], evidence.reference)
    regression = view.expectation.regression
    scatter = view.arranged(
        regression.scatter.mean(1) * regression.spread[: len(regression.scatter)], np.nan
    )

    found = []
    for column, sensor in enumerate(signals.sensors):
        own, kind = strengths[:, signals.owners == column].max(1), signals.kind(sensor)
        has_size = kind.width == 1 and kind.name != "state" and not preparation.is_input[column]
        found.append(
            SensorHealth(
                sensor=sensor,
                evidence=round(float(own.max()), 2),
                evidence_of="scatter" if evidence.is_scatter[own.argmax()] else "level",
                is_read=bool(days and days[-1].rows[0, column]),
                drift=_rounded(recent[column]) if has_size and days else None,
                daily_drift=list(map(_rounded, daily[:, column])) if has_size else [],
                scatter=_rounded(scatter[column]) if has_size else None,
            )
        )
    return found


def _counted(rows: ModelRows, detector: DeviationDetector, is_thinned: bool) -> CountedRows:
    step, evidence = rows.preparation.pace.step, detector.evidence
    times = rows.ticks * (step if rows.steps.readings.time is None else 1)
    usable = np.flatnonzero(rows.steps.usable)
    chosen = usable[counted_rows(times[usable], evidence.step)] if len(usable) else usable
    unknown = np.isnan(rows.values[chosen]) | rows.distrusted[chosen]
    return CountedRows(
        times=times[chosen],
        values=np.where(unknown, rows.means, rows.values[chosen]),
        unknown=unknown,
        ignored=unknown,
        rounding=np.zeros(unknown.shape),
        sources=rows.habit_sources(evidence.habit_sources, rows.distrusted)[chosen],
        # rows further apart differ by more
        off_pace=np.full(len(chosen), is_thinned and step > LEAST_STEP),
    )


def _drift(days: Sequence[Day], view: int) -> Array:
    """Return each column's mean error on some days."""
    rows = np.sum([day.rows[view] for day in days], axis=0)
    errors = np.sum([day.sums[0, view] - day.sums[1, view] for day in days], axis=0)
    return np.asarray(errors / np.where(rows, rows, np.nan))


def _rounded(value: float) -> float | None:
    return float(f"{value:.3g}") if np.isfinite(value) else None
