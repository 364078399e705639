"""Say how near each sensor is to an incident, so that wear shows before it is one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from sensorgraph.core.readings import Readings
from sensorgraph.core.time import DAY
from sensorgraph.core.types import Array
from sensorgraph.evidence.finding_tracker import FindingTracker
from sensorgraph.evidence.statistics import LEAST_STEP, counted_rows
from sensorgraph.evidence.totals import Totals
from sensorgraph.evidence.view import Basis
from sensorgraph.relations.model import RelationModel
from sensorgraph.scoring.sensors.batch import checked_rows
from sensorgraph.scoring.sensors.thinning import thinned
from sensorgraph.signals.rows import Quality, Rows
from sensorgraph.signals.timing.pace import Pace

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
    relations: RelationModel, budget: float, readings: Readings, every: int = 1
) -> list[SensorHealth]:
    """Gather the evidence that a monitor would have after some rows, which were read with
    `Subset.every`.
    """
    relations, readings = thinned(relations, readings, every)
    preparation = relations.preparation
    signals = preparation.signals
    bank = relations.evidence_bank(budget)
    tracker = FindingTracker(preparation, bank)
    rows = _counted(checked_rows(relations, readings, every=every), preparation.pace, every > 1)
    tracker.push(rows)

    shortest = max(SHORTEST, LEAST_SAMPLE * bank.step * (every > 1))
    counts = (bank.durations >= shortest) | (bank.durations == bank.durations.max())
    strengths = bank.sizes(bank.averages) / bank.limits * counts[:, None]
    basis: Basis = "reference" if "reference" in bank.views else "others"
    days = [day[basis] for day in tracker.log.days]
    daily = np.array([_drift([day]) for day in days]).reshape(-1, len(signals.columns))
    recent = _drift(days[-RECENT_DAYS:]) if days else daily
    sample = rows.take(slice(None, None, 1 + len(rows) // LEAST_SAMPLE))
    std = relations.residuals(sample, basis=basis).std
    scatter = np.median(std, axis=0) if len(sample) else np.full(len(signals.columns), np.nan)

    found = []
    for column, sensor in enumerate(signals.sensors):
        own, kind = strengths[:, signals.owners == column].max(1), signals.kind(sensor)
        has_size = kind.width == 1 and kind.name != "state" and not preparation.is_input[column]
        found.append(
            SensorHealth(
                sensor=sensor,
                evidence=round(float(own.max()), 2),
                evidence_of="scatter" if bank.is_scatter[own.argmax()] else "level",
                is_read=bool(days and days[-1].rows[column]),
                drift=_rounded(recent[column]) if has_size and days else None,
                daily_drift=list(map(_rounded, daily[:, column])) if has_size else [],
                scatter=_rounded(scatter[column]) if has_size else None,
            )
        )
    return found


def _counted(rows: Rows, pace: Pace, is_thinned: bool) -> Rows:
    """Choose the rows that count as evidence, and give them times."""
    rows = rows.take(rows.usable)
    if not rows.timed:
        rows = replace(rows, clock=rows.clock * pace.step)
    if is_thinned and pace.step > LEAST_STEP:  # rows further apart differ by more
        rows = replace(rows, quality=rows.quality | Quality.OFF_PACE.value)
    return rows.take(counted_rows(rows.clock, max(pace.step, LEAST_STEP)))


def _drift(days: Sequence[Totals]) -> Array:
    """Return each column's mean residual on some days."""
    observed, expected, _ = sum(days[1:], days[0]).means
    return np.asarray(observed - expected)


def _rounded(value: float) -> float | None:
    return float(f"{value:.3g}") if np.isfinite(value) else None
