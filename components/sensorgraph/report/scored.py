"""Make a report from a table of scores alone.

It has no sensors' values, so its events have no curves.
"""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import polars as pl

from sensorgraph.calibration.settings import CalibrationSettings
from sensorgraph.core.scores import Scores
from sensorgraph.core.stretches import runs
from sensorgraph.core.types import Json
from sensorgraph.evaluation.scored_table import ScoredTable
from sensorgraph.history.asset_rows import written_zone
from sensorgraph.reading.cells.numbers import Numbers
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.report.page import write_page


def report_scored(table: ScoredTable, title: str, path: Path) -> None:
    rows, cells = table.readings, table.cells
    scores = Scores.unscored(rows.clock, "ok", (), rows.time is not None, rows.utc)
    scores.score[:] = table.score
    if "threshold" in cells:
        scores.threshold[:] = (
            Numbers(ReadSettings(), cells.select("threshold"), None)
            .parse(cells["threshold"])
            .to_numpy()
        )
    scores.alarm[:] = scores.score > scores.threshold if table.alarm is None else table.alarm
    if "status" in cells:
        scores.shifted[:] = (
            cells["status"].cast(pl.String).str.starts_with("shifted").fill_null(False).to_numpy()
        )
    if rows.labels is not None:
        scores.labels[:] = rows.labels
    spans = runs(scores.alarm | scores.shifted)
    groups = (
        np.split(
            spans,
            np.flatnonzero(spans[1:, 0] - spans[:-1, 1] > CalibrationSettings().merge_gap) + 1,
        )
        if len(spans)
        else []
    )
    periods = [slice(int(group[0, 0]), int(group[-1, 1])) for group in groups]
    events = [_event(table, scores, period) for period in periods if scores.alarm[period].any()]
    notice = (
        "This page is made from scores alone. "
        "For curves and relations, pass the raw file to `sensorgraph report`."
    )
    write_page(path, title, scores, events, zone=written_zone(rows.notes), notice=notice)


def _event(table: ScoredTable, scores: Scores, rows: slice) -> Json:
    part, peak = scores.take(rows), int(np.nan_to_num(scores.score[rows], nan=-np.inf).argmax())
    listed: Iterable[str] = (
        table.cells["top_sensors"][rows].cast(pl.String).drop_nulls()
        if "top_sensors" in table.cells
        else []
    )
    leaders = Counter(names.split("|")[0] for names in listed)
    severity = part.score[peak] / part.threshold[peak] if part.threshold[peak] > 0 else np.nan
    return {
        "start": table.readings.moment(part.clock[0]),
        "end": table.readings.moment(part.clock[-1]),
        "alarm_rows": int(part.alarm.sum()),
        "shifted_rows": int(part.shifted.sum()),
        "severity": float(severity) if np.isfinite(severity) else None,
        "sensors": [
            {"sensor": name, "share": count / leaders.total()}
            for name, count in leaders.most_common(10)
        ],
        "relations": [],
    }
