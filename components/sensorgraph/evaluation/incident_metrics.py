"""Measure incidents against labelled faults: what a person would have been told, and how soon."""

from collections.abc import Sequence

import numpy as np

from sensorgraph.core.labels import ANOMALOUS, NORMAL
from sensorgraph.core.stretches import runs
from sensorgraph.core.time import SECOND, tick_of
from sensorgraph.core.types import Array, Json
from sensorgraph.incidents.incident import Incident
from sensorgraph.signals.timing.pace import Pace

# An incident finds only a fault that it overlaps and starts near, so that a long one cannot claim
# them all.
EARLIEST = 120  # rows before the fault's start


def rows_of(incidents: Sequence[Incident], clock: Array) -> Array:
    """Find the rows of `start`, `raised` and `seen` on a sorted clock, as [incidents, 3]."""
    ticks = [[tick_of(one.start), tick_of(one.raised), tick_of(one.seen)] for one in incidents]
    return np.searchsorted(clock, np.array(ticks, np.int64).reshape(-1, 3))


def finders(incidents: Sequence[Incident], clock: Array, labels: Array) -> Array:
    """Return whether each incident finds each fault, as [incidents, faults]."""
    (start, _, seen), (first, end) = (
        rows_of(incidents, clock).T[..., None],
        runs(labels == ANOMALOUS).T,
    )
    overlaps = (start < end) & (seen >= first)
    return np.asarray(overlaps & (start >= first - EARLIEST))


def are_false(incidents: Sequence[Incident], clock: Array, labels: Array) -> Array:
    """Return a mask of the incidents that lie wholly in normal rows.

    A feed that fails is no claim about the plant.
    """
    start, _, seen = rows_of(incidents, clock).T
    doubtful = np.append(0, np.cumsum(labels != NORMAL))
    of_the_plant = np.array([incident.kind != "data" for incident in incidents], bool)
    return np.asarray(
        of_the_plant & (doubtful[(seen + 1).clip(max=len(labels))] == doubtful[start])
    )


def incident_metrics(
    incidents: Sequence[Incident], clock: Array, labels: Array, interval: int | None
) -> Json:
    """Compute the metrics of incidents, in the form of `compute_metrics`.

    Rows without times count as a minute each.
    """
    found, faults = finders(incidents, clock, labels), runs(labels == ANOMALOUS)
    raised = rows_of(incidents, clock)[:, 1]
    delays = [
        max(int(raised[by].min()) - first, 0)
        for by, (first, _) in zip(found.T, faults.tolist())
        if by.any()
    ]
    false = int(are_false(incidents, clock, labels).sum())
    months = int((labels == NORMAL).sum()) / Pace(interval).month

    metrics: Json = {"incidents": len(incidents)}

    def put(name: str, undefined: str | None, value: float) -> None:
        metrics.update({name: None, f"{name}_reason": undefined} if undefined else {name: value})

    no_faults = None if len(faults) else "no row is labelled anomalous"
    none_found = no_faults or (None if delays else "no fault was found")
    no_normal = None if months else "no row is labelled normal"
    delay = sum(delays) / max(len(delays), 1)
    put("faults_found", no_faults, len(delays) / max(len(faults), 1))
    put("incident_delay_rows", none_found, delay)
    put(
        "incident_delay_seconds",
        none_found or (None if interval else "the rows have no times"),
        delay * (interval or 0) / SECOND,
    )
    put("false_incidents", no_normal, false)
    put("false_incidents_per_month", no_normal, false / (months or 1))
    return metrics
