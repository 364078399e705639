"""Pivot a long table's records into a column for each series."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from sensorgraph.core.labels import UNKNOWN
from sensorgraph.core.names import key
from sensorgraph.core.readings import Readings
from sensorgraph.core.types import Array
from sensorgraph.reading.cells.column_types import as_text
from sensorgraph.reading.layout.columns import Columns
from sensorgraph.reading.sheet import PLACE, Omissions, check_size, reject

REPEATED = (
    "a later record of the same series and time has another value. "
    "Check that the times are fine enough"
)


def sensor_names(records: pl.DataFrame, columns: Columns, value: str) -> pl.Series:
    """Name each cell's sensor: `flow{site=a}` if `value` is the only column of values, or else
    `%user{CPU=0}`.
    """
    first = _as_name(records[columns.names[0]])
    reject(first == "", first, "names no sensor. Mend or delete the row.")
    names, tags = first, columns.names[1:]
    if len(columns.values) > 1:
        names, tags = pl.repeat(value, len(records), eager=True), columns.names
    for tag in tags:
        names = names + f"{{{tag}=" + _as_name(records[tag]) + "}"
    return names


def _as_name(cells: pl.Series) -> pl.Series:
    return as_text(cells).str.replace(r"^(-?\d+)[.,]0$", "$1")


def pivot(
    long: Readings, records: pl.DataFrame, filled: Array, columns: Columns, omissions: Omissions
) -> tuple[Readings, Array]:
    """Pivot records, and say which of the new cells have one.

    `filled` says which of the old cells held anything.
    """
    time, row = np.unique(long.clock, return_inverse=True)
    several = len(columns.values) > 1
    # Of several values a record may fill just one. A single empty one is a record of no reading.
    chosen = [
        filled[:, index] if several else np.ones(len(long), bool)
        for index in range(len(columns.values))
    ]
    names = [
        sensor_names(records, columns, value).filter(mask)
        for value, mask in zip(columns.values, chosen)
    ]
    sensors, position = _positions(names)
    check_size(len(sensors), len(time))
    values = np.full((len(time), len(sensors)), np.nan, long.values.dtype)
    recorded = np.zeros(values.shape, bool)
    for cells, owners, mask in zip(long.values.T, names, chosen):
        column = owners.replace_strict(position, return_dtype=pl.Int64).to_numpy()
        # of repeats the last stands
        values[row[mask], column], recorded[row[mask], column] = cells[mask], True
        is_lost = ~np.isnan(cells[mask]) & (values[row[mask], column] != cells[mask])
        omissions.add(records[PLACE].filter(mask).filter(is_lost), REPEATED, is_loss=True)
    labels = None
    if long.labels is not None:
        labels = np.full(len(time), UNKNOWN, np.int8)
        np.maximum.at(labels, row, long.labels)
    return Readings(sensors, values, time, labels, utc=long.utc), recorded


def _positions(names: Sequence[pl.Series]) -> tuple[tuple[str, ...], dict[str, int]]:
    """Return the sensors as they are first spelled, and the place of each spelling among them."""
    spellings = [name for owners in names for name in owners.unique(maintain_order=True)]
    first: dict[str, str] = {}
    for name in spellings:
        first.setdefault(key(name), name)
    place = {plain: index for index, plain in enumerate(first)}
    return tuple(first.values()), {name: place[key(name)] for name in spellings}
