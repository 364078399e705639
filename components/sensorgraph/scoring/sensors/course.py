"""Follow one sensor through a period: what it read, what was expected, and how far it was from the
reference.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sensorgraph.core.names import key
from sensorgraph.core.readings import Readings
from sensorgraph.core.time import tick_of
from sensorgraph.core.types import Array
from sensorgraph.incidents.detection.evidence import Evidence
from sensorgraph.incidents.incident import Incident
from sensorgraph.preparation.expectation.evidence import UNFAMILIAR
from sensorgraph.preparation.preparation import Preparation
from sensorgraph.scoring.sensors.model_rows import ModelRows
from sensorgraph.scoring.sensors.thinning import thinned


@dataclass(frozen=True)
class SensorCourse:
    """The arrays are [rows, the sensor's columns], in the columns' own units."""

    ticks: Array  # [rows]
    observed: Array
    expected: Array
    usual_error: Array
    reference: Array  # what that expects; NaN in conditions that it has not met
    scatter: Array  # of the reference


def sensors_needed(
    preparation: Preparation, sensor: str, incidents: Sequence[Incident]
) -> list[str]:
    """List the sensors that a sensor's course rests on.

    A source that a long incident has put out of use is stood in for, so its own sources are needed
    too.
    """
    signals, pace = preparation.signals, preparation.pace
    views = Evidence(preparation, 1).views

    def sources_of(names: set[str]) -> set[str]:
        columns = np.isin(signals.columns, list(names))
        return {
            signals.columns[source]
            for view in views
            for source in view.sources[columns].ravel()
            if source >= 0
        }

    long = [
        one for one in incidents if tick_of(one.seen) - tick_of(one.start) >= pace.ticks(pace.day)
    ]
    sources, unusable = sources_of({sensor}), {name for one in long for name in one.main_sensors}
    switches = {key(condition.sensor) for condition in preparation.timing.machine_off}
    needed = {sensor} | sources | sources_of(sources & unusable)
    return [name for name in signals.sensors if name in needed or key(name) in switches]


def course_of(
    preparation: Preparation,
    sensor: str,
    readings: Readings,
    incidents: Sequence[Incident],
    every: int = 1,
) -> SensorCourse:
    """Follow a sensor through rows that were read with `Subset.every`.

    They may have only the `sensors_needed`.
    """
    preparation, readings = thinned(preparation, readings, every)
    rows = ModelRows.of(preparation, readings, readings.notes.get("first_row", 0))
    evidence = Evidence(preparation, 1)
    columns = np.array(preparation.signals.columns)
    own, values = np.flatnonzero(columns == sensor), np.where(rows.garbled, np.nan, rows.values)
    observed = values[:, own]
    is_loaded = np.isin(list(map(key, columns)), list(map(key, readings.sensors)))
    values[:, ~is_loaded] = rows.means[~is_loaded]  # or each would be stood in for, to no purpose
    excluded = (rows.led_by(incidents) | rows.distrusted) & is_loaded
    sources = rows.habit_sources(evidence.habit_sources, excluded)

    present = reference = evidence.views[0].predict(values, sources, excluded, own)
    if evidence.reference:
        reference = evidence.views[evidence.reference].predict(values, sources, excluded, own)
    is_on = rows.steps.usable[:, None]
    return SensorCourse(
        ticks=rows.ticks,
        observed=observed,
        expected=np.where(is_on, present.expected, np.nan),
        usual_error=np.where(is_on, present.usual_error, np.nan),
        reference=np.where(is_on & (reference.widening < UNFAMILIAR), reference.expected, np.nan),
        scatter=reference.scatter,
    )
