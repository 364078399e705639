"""Follow one sensor through a period: what it read, what was expected, and the reference's view."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sensorgraph.core.names import key
from sensorgraph.core.readings import Readings
from sensorgraph.core.types import Array
from sensorgraph.incidents.incident import Incident
from sensorgraph.relations.isolation import Isolation, hidden_by, isolated_residuals
from sensorgraph.relations.model import RelationModel
from sensorgraph.scoring.sensors.batch import checked_rows
from sensorgraph.scoring.sensors.thinning import thinned
from sensorgraph.signals.residuals import UNFAMILIAR, Residuals


@dataclass(frozen=True)
class SensorCourse:
    """The residuals of one sensor's columns.

    Attributes:
        ticks: [rows].
        present: As its incidents judged it. Nothing is expected while the machine is off.
        reference: By the reference, which expects nothing in conditions that it has not met.
        isolations: Those in which it was not expected from the other sensors.
    """

    ticks: Array
    present: Residuals
    reference: Residuals
    isolations: Sequence[Isolation]


def sensors_needed(relations: RelationModel, sensor: str) -> list[str]:
    """List the sensors that a sensor's course rests on."""
    preparation = relations.preparation
    signals = preparation.signals
    is_own = np.array(signals.columns) == sensor
    needed = {sensor}
    for network in relations.networks.values():
        sources = network.source_columns()[is_own].ravel()
        needed.update(signals.columns[source] for source in sources if source >= 0)
    switches = {key(condition.sensor) for condition in preparation.timing.machine_off}
    return [name for name in signals.sensors if name in needed or key(name) in switches]


def course_of(
    relations: RelationModel,
    sensor: str,
    readings: Readings,
    incidents: Sequence[Incident],
    every: int = 1,
) -> SensorCourse:
    """Follow a sensor through rows that were read with `Subset.every`.

    They may have only the `sensors_needed`.
    """
    relations, readings = thinned(relations, readings, every)
    columns = relations.preparation.signals.columns
    isolations = [Isolation.of(incident.to_json()) for incident in incidents]
    rows = checked_rows(relations, readings, readings.notes.get("first_row", 0), isolations, every)
    own = np.flatnonzero(np.array(columns) == sensor)
    present = isolated_residuals(relations, rows, isolations, own)
    present.expected[~rows.usable] = np.nan
    hidden = hidden_by(isolations, rows.clock, columns)
    reference = relations.residuals(rows, hidden, "reference", own)
    reference.expected[~rows.usable[:, None] | (reference.widening >= UNFAMILIAR)] = np.nan
    unusual = [isolation for isolation in isolations if sensor in isolation.bases]
    return SensorCourse(rows.clock, present, reference, unusual)
