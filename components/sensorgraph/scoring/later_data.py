"""Read the data that a model is to score, helped by how its history was read."""

import logging
from collections.abc import Mapping
from typing import Any

from sensorgraph.errors import SensorgraphError
from sensorgraph.preparation.prepare import Preparation
from sensorgraph.reading.read import Source, read
from sensorgraph.reading.readings import Readings
from sensorgraph.reading.settings import OF_THE_PLANT, ReadSettings
from sensorgraph.reading.tidy import read_tidy_row
from sensorgraph.workspace.storage import Json

log = logging.getLogger("sensorgraph")

COLUMN_NAMES = {"time", "sensor_column", "value_column"}


def read_like_history(data: Source, preparation: Preparation, overrides: Mapping[str, Any] | None = None) -> Readings:
    """As automatically as possible, falling back on the history's settings."""
    plain = not (overrides or preparation.read.timezone or preparation.read.missing_values)
    if plain and (row := read_tidy_row(data, preparation.sensors)):
        return row
    failures = []
    for attempt in _attempts(preparation):
        try:
            readings = read(data, ReadSettings.parse(attempt | dict(overrides or {}), "read"))
        except SensorgraphError as error:
            failures.append(error)
            continue
        if "day_first" in attempt:
            order = "day" if attempt["day_first"] else "month"
            log.warning("%s: dates are read with the %s first, as in the history.", readings.source, order)
        return readings
    raise failures[0]


def _attempts(preparation: Preparation) -> list[Json]:
    stored = preparation.read.model_dump(exclude_defaults=True, exclude={"start", "interval"})
    stored["on_change"] = preparation.timing.on_change  # never guessed anew from a few rows
    of_the_plant = {name: value for name, value in stored.items() if name in OF_THE_PLANT}
    with_names = {name: value for name, value in stored.items() if name in OF_THE_PLANT | COLUMN_NAMES}
    return [with_names] + [other for other in (of_the_plant, stored) if other != with_names]
