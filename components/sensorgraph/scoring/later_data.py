"""Read the data that a model is to score."""

from collections.abc import Mapping
from typing import Any

from sensorgraph.preparation.prepare import Preparation
from sensorgraph.reading.files import Source
from sensorgraph.reading.later import read_later
from sensorgraph.reading.readings import Readings
from sensorgraph.reading.tidy import read_tidy_row


def read_like_history(data: Source, preparation: Preparation, overrides: Mapping[str, Any] | None = None) -> Readings:
    plain = not (overrides or preparation.read.timezone or preparation.read.missing_values)
    if plain and (row := read_tidy_row(data, preparation.sensors)):
        return row
    history = preparation.read.but(on_change=preparation.timing.on_change)  # never guessed anew from a few rows
    return read_later(data, preparation.sensors, history, overrides or {})
