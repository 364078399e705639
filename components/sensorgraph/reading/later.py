"""Read more data of a plant, helped by how its history was read."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.readings import Readings, match_sensors
from sensorgraph.core.types import Json
from sensorgraph.reading.cells.dates import AmbiguousDate
from sensorgraph.reading.formats.files import DataInput
from sensorgraph.reading.inferred_settings import with_inferred
from sensorgraph.reading.read import is_frame, read
from sensorgraph.reading.settings import PLANT_SETTINGS, ReadSettings
from sensorgraph.reading.sheet import NoSuchColumn

log = logging.getLogger("sensorgraph")

COLUMN_SETTINGS = {
    "time",
    "sensor_column",
    "value_column",
    "good_quality",
    "components",
    "year_first",
}


def read_beside(history: Readings, source: DataInput, settings: ReadSettings) -> Readings:
    """Read test data. What the user has set for the history holds for it as well."""
    given = settings.model_dump(exclude_defaults=True, exclude={"state_columns"})
    shown = with_inferred(settings, history.notes).but(state_columns=list(history.states))
    return read_later(source, history.sensors, shown, given)


def read_later(
    source: DataInput, sensors: Sequence[str], history: ReadSettings, overrides: Mapping[str, Any]
) -> Readings:
    """Read later data, with all the history's settings if they give its `sensors`, as a like export
    does.
    """
    failures = []
    misfits = []
    for attempt in _attempts(history, is_frame(source)):
        settings = ReadSettings.parse(attempt | dict(overrides), "read")
        try:
            readings = _read(
                source, settings.but(keep=[*settings.keep, *sensors]), history.day_first
            )
        except SensorgraphError as error:
            failures.append(error)
            continue
        try:
            match_sensors(tuple(sensors), readings)
        except SensorgraphError:
            misfits.append(readings)
            continue
        return readings
    if misfits:
        return misfits[0]  # the caller says which sensors it lacks
    raise min(failures, key=lambda error: isinstance(error, NoSuchColumn))


def _attempts(history: ReadSettings, is_frame: bool) -> list[Json]:
    stored = history.model_dump(exclude_defaults=True, exclude={"start", "interval", "day_first"})
    plant_settings = {name: value for name, value in stored.items() if name in PLANT_SETTINGS}
    with_columns = {
        name: value for name, value in stored.items() if name in PLANT_SETTINGS | COLUMN_SETTINGS
    }
    attempts = (
        [with_columns, plant_settings, stored]
        if is_frame
        else [stored, with_columns, plant_settings]
    )
    return [attempt for index, attempt in enumerate(attempts) if attempt not in attempts[:index]]


def _read(source: DataInput, settings: ReadSettings, day_first: bool | None) -> Readings:
    try:
        return read(source, settings)
    except AmbiguousDate:
        if day_first is None:
            raise
    readings = read(source, settings.but(day_first=day_first))
    order = "day" if day_first else "month"
    log.warning("%s: dates are read with the %s first, as in the history.", readings.source, order)
    return readings
