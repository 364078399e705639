"""Read a table of scores, from `sensorgraph score` or any other tool."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from sensorgraph.core.errors import SensorgraphError, listed
from sensorgraph.core.labels import ANOMALOUS
from sensorgraph.core.names import key
from sensorgraph.core.readings import Readings
from sensorgraph.core.states import is_code
from sensorgraph.core.types import Array, Json
from sensorgraph.evaluation.metrics import compute_metrics
from sensorgraph.evaluation.settings import EvaluationSettings
from sensorgraph.reading.cells.labels import parse_labels
from sensorgraph.reading.cells.numbers import Numbers
from sensorgraph.reading.formats.files import DataInput, naming
from sensorgraph.reading.formats.opening import open_file, open_frame
from sensorgraph.reading.layout.columns import assign_columns
from sensorgraph.reading.layout.rows import data_rows, placed
from sensorgraph.reading.layout.table import interpret
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.sheet import Sheet, reject


class NoScores(SensorgraphError):
    pass


@dataclass(frozen=True)
class ScoredTable:
    """A table of scores from any tool, with its rows in time order."""

    readings: Readings  # the times, the labels and, as sensors, the other columns of numbers
    score: Array
    alarm: Array | None
    cells: pl.DataFrame  # as written, under lower-case names

    @classmethod
    def read(cls, source: DataInput, settings: ReadSettings = ReadSettings()) -> "ScoredTable":
        is_file = isinstance(source, str | os.PathLike)
        with naming(source if is_file else "the scores"):
            sheet = open_file(Path(source), settings) if is_file else open_frame(source)
            names = {key(name): name for name in sheet.names}
            if "score" not in names:
                raise NoScores(
                    f"there is no `score` column among {listed(sheet.names)}. Add a header."
                )
            time = assign_columns(sheet, settings.but(layout="wide")).time
            cells = data_rows(pl.concat(sheet.blocks(())), time, (), sheet.omissions)
            readings = interpret(
                Sheet.of(cells, sheet.unit, **sheet.notes), settings.but(layout="wide")
            )
            with placed(sheet, cells):
                score = _scores(cells[names["score"]], settings, sheet)
                alarm = (
                    parse_labels(cells[names["alarm"]], ReadSettings()) == ANOMALOUS
                    if "alarm" in names
                    else None
                )
        order = np.argsort(readings.clock, kind="stable")
        return cls(
            readings.take(order),
            score[order],
            None if alarm is None else alarm[order],
            cells.rename(key)[order],
        )


def _scores(cells: pl.Series, settings: ReadSettings, sheet: Sheet) -> Array:
    numbers = Numbers(settings, cells.head(1000).to_frame(), sheet.notes.get("separator"))
    scores = numbers.parse(cells)
    words = cells.cast(pl.String).str.strip_chars().str.to_lowercase()
    is_word = scores.is_nan() | pl.Series(is_code(scores.to_numpy()))
    reject(
        is_word & ~words.is_in(["nan", "na", "n/a", "null", "none"]),
        cells,
        "is not a score. Mend or empty it.",
    )
    return scores.to_numpy()


def metrics_of_table(
    source: DataInput, settings: EvaluationSettings, reading: ReadSettings = ReadSettings()
) -> Json:
    table = ScoredTable.read(source, reading)
    if table.readings.labels is None:
        raise SensorgraphError(
            f"{source}: there is no `label` column. Add one, with 1 for anomalous and 0 for normal."
        )
    return compute_metrics(
        table.readings.labels, table.score, table.alarm, table.readings.interval, settings
    )
