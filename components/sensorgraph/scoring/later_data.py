"""Read the data that a model is to score."""

from collections.abc import Mapping
from typing import Any

from sensorgraph.core.readings import Readings
from sensorgraph.reading.formats.files import DataInput
from sensorgraph.reading.later import read_later
from sensorgraph.reading.single_row import read_tidy_record, read_tidy_row
from sensorgraph.signals.preparation import Preparation


def read_like_history(
    data: DataInput, preparation: Preparation, overrides: Mapping[str, Any] | None = None
) -> Readings:
    if (
        not overrides
        and _is_plain(preparation)
        and (row := read_tidy_row(data, preparation.sensors))
    ):
        return row
    # never guessed anew from a few rows
    history = preparation.read.but(on_change=preparation.timing.on_change)
    return read_later(data, preparation.sensors, history, overrides or {})


def read_record(record: Mapping[str, Any], preparation: Preparation) -> Readings | None:
    """Read a posted row, if it is so tidy that no frame need be made of it."""
    return read_tidy_record(record, preparation.sensors) if _is_plain(preparation) else None


def _is_plain(preparation: Preparation) -> bool:
    return not (preparation.read.timezone or preparation.read.missing_values)
