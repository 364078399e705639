"""Join the readings that a sensor had under a former name to those under its present one."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sensorgraph.core.names import key
from sensorgraph.core.readings import Readings


def under_present_names(readings: Readings, renamed: Mapping[str, str]) -> Readings:
    """Rename sensors. `renamed` maps each former name to the present one, which wins where both
    have a value.
    """
    present = {key(former): name for former, name in renamed.items()}
    if not present or present.keys().isdisjoint(map(key, readings.sensors)):
        return readings
    names = {key(name): name for name in (present.get(key(own), own) for own in readings.sensors)}
    values, lost = np.full((len(readings), len(names)), np.nan, readings.values.dtype), []
    place, states = {own: column for column, own in enumerate(names)}, dict[str, dict[str, float]]()
    for own, column in sorted(
        zip(readings.sensors, readings.values.T), key=lambda pair: key(pair[0]) in present
    ):
        name = names[key(present.get(key(own), own))]
        joined = values[:, place[key(name)]]
        differing = int((np.abs(joined - column) > 0).sum())
        # where a tag holds its last value for good
        if differing and not readings.notes.get("on_change"):
            lost.append(f"{differing:,} of {own!r}: {name!r} has other values at the same times")
        np.copyto(joined, column, where=np.isnan(joined))
        states |= (
            {name: readings.states[own] | states.get(name, {})} if own in readings.states else {}
        )
    notes = readings.notes | {
        part: [*readings.notes.get(part, ()), *lost] for part in ("lost", "passed_over")
    }
    return replace(
        readings, sensors=tuple(names.values()), values=values, states=states, notes=notes
    )
