"""Turn what reading a file has shown into the settings that read others of its kind in the same
way.
"""

from collections.abc import Sequence
from datetime import timedelta

from sensorgraph.core.names import key
from sensorgraph.core.readings import Readings
from sensorgraph.core.time import EPOCH
from sensorgraph.core.types import Json
from sensorgraph.reading import words
from sensorgraph.reading.layout.columns import A_ROW_NUMBER
from sensorgraph.reading.settings import ReadSettings

SHOWN = ("sensor_column", "value_column", "good_quality", "components", "day_first", "year_first")


def with_inferred(settings: ReadSettings, notes: Json) -> ReadSettings:
    """Add to the settings what reading a history has shown.

    A few rows show less than a history does.
    """
    found: Json = {}
    files = [*notes.get("files", {}).values(), notes]
    for file in files:
        found |= {name: file[name] for name in SHOWN if file.get(name) is not None}
    # that is the default, and would stop another export from showing otherwise
    if not found.get("year_first", True):
        del found["year_first"]
    # it is the mark of exports with this separator only
    if settings.decimal and notes.get("separator"):
        found["separator"] = notes["separator"]
    return settings.or_else(found).but(ignore=[*settings.ignore, *_row_numbers(files)])


def _row_numbers(notes: Sequence[Json]) -> list[str]:
    """List the columns of row numbers that their name alone does not give away."""
    found = (
        name
        for file in notes
        for name, why in file.get("left_out", {}).items()
        if why == A_ROW_NUMBER
    )
    return list(dict.fromkeys(name for name in found if not words.COUNTER.fullmatch(key(name))))


def inferred_from_all(parts: Sequence[Readings], settings: ReadSettings) -> ReadSettings:
    """Add to the settings what several files show together.

    One day's file rarely shows whether the day comes first, or what a quality of 0 means. Its
    neighbours may.
    """

    def shown(name: str) -> list[object]:
        return [
            part.notes[name] for part in sorted(parts, key=len) if part.notes.get(name) is not None
        ]

    found = {
        name: shown(name)[0] for name in ("day_first", "year_first") if len(set(shown(name))) == 1
    }
    if _years_are_days([part for part in parts if part.notes.get("year_first", False) is None]):
        found["year_first"] = True
    if qualities := shown("good_quality"):
        found["good_quality"] = [] if [] in qualities else qualities[-1]
    return settings.or_else(found).but(
        ignore=[*settings.ignore, *_row_numbers([part.notes for part in parts])]
    )


def _years_are_days(parts: Sequence[Readings]) -> bool:
    """Return whether the supposed years of some files are their days.

    25-03-13 and 25-03-14, each in its own file, are not the 25th of two years.
    """
    dates = [EPOCH + timedelta(microseconds=part.period[0]) for part in parts]
    return len({date.year for date in dates}) > 1 == len({date.day for date in dates})


def with_layout_of(alike: Sequence[Readings], settings: ReadSettings) -> ReadSettings:
    """Take the layout of the file with the most keys, among those with one header.

    A file of a single series looks wide.
    """
    fullest = max(
        (part.notes for part in alike), key=lambda notes: len(notes.get("sensor_column", ()))
    )
    return settings.but(
        **{name: fullest[name] for name in ("sensor_column", "value_column") if name in fullest}
    )


def was_read_otherwise(part: Readings, settled: ReadSettings) -> bool:
    notes, keys = part.notes, settled.sensor_column
    if notes.get("collected"):
        return False
    return (
        (isinstance(keys, list) and notes.get("sensor_column") != keys)
        or ("good_quality" in notes and notes["good_quality"] != settled.good_quality)
        or (notes.get("year_first", False) is None and bool(settled.year_first))
        or not set(settled.ignore).isdisjoint(part.sensors)
    )
