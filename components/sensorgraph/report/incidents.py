"""The incidents that head a report, each with its curves."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from sensorgraph.errors import SensorgraphError
from sensorgraph.incidents.words import told
from sensorgraph.reading.readings import Readings, tick_of
from sensorgraph.report.figures import with_curves
from sensorgraph.scoring.model import Model, Watched
from sensorgraph.scoring.scores import Scores
from sensorgraph.workspace.storage import Json

MOST_INCIDENTS = 50
MARGIN_ROWS, MOST_ROWS = 120, 2000


def of_the_ledger(stored: Sequence[Json], model: Model, sources: Sequence[tuple[str | None, Readings]]) -> list[Json]:
    """Those that need an answer come first, open ones before all, and then the newest.

    `sources` are sorted rows in which they may lie, each with the name of its recording.
    """
    newest_first = [told(found) for found in reversed(stored)]
    chosen = sorted(newest_first, key=lambda one: (bool(one["verdict"]), one["end"] is not None))[:MOST_INCIDENTS]
    return [with_curves(one, None if one["trend"] else _scores_around(one, model, sources)) for one in chosen]


def of_a_file(watched: Watched) -> list[Json]:
    scores = watched.scores.take(np.argsort(watched.scores.clock, kind="stable"))
    return [with_curves(told(found), scores) for found in watched.incidents[::-1][:MOST_INCIDENTS]]


def _scores_around(incident: Json, model: Model, sources: Sequence[tuple[str | None, Readings]]) -> Scores | None:
    ticks, start, seen = model.preparation.pace.ticks, tick_of(incident["start"]), tick_of(incident["seen"])
    for recording, rows in sources:
        same_clock = recording == incident["recording"] and isinstance(incident["start"], int) == (rows.time is None)
        if same_clock and rows.clock[0] <= start <= rows.clock[-1]:
            begin, end = start - ticks(MARGIN_ROWS + model.detector.context), min(seen, start + ticks(MOST_ROWS))
            first, last = np.searchsorted(rows.clock, [begin, end + ticks(MARGIN_ROWS)])
            with suppress(SensorgraphError):  # it needs another clock
                return model.watch(rows.take(slice(first, last + 1)).select(model.sensors), first_row=int(first)).scores
    return None
