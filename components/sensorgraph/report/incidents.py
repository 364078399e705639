"""Choose the incidents that head a report, each with its curves."""

from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.readings import Readings
from sensorgraph.core.scores import Scores
from sensorgraph.core.time import tick_of
from sensorgraph.core.types import Json
from sensorgraph.incidents.incident import Incident
from sensorgraph.incidents.wording import for_user
from sensorgraph.report.figures import with_curves
from sensorgraph.scoring.model import Detections, Model

MOST_INCIDENTS = 50
MARGIN_ROWS, MOST_ROWS = 120, 2000


def ledger_incidents(
    stored: Sequence[Incident], model: Model, sources: Sequence[tuple[str | None, Readings]]
) -> list[Json]:
    """Choose the incidents to show: those that need an answer, open ones before all, and then the
    newest.

    `sources` are sorted rows in which they may lie, each with the name of its recording.
    """
    newest_first = stored[::-1]
    chosen = sorted(newest_first, key=lambda one: (not one.needs_answer, not one.is_open))[
        :MOST_INCIDENTS
    ]
    return [with_model_curves(one, model, sources) for one in chosen]


def with_model_curves(
    incident: Incident, model: Model, sources: Iterable[tuple[str | None, Readings]]
) -> Json:
    return with_curves(
        for_user(incident), None if incident.trend else _scores_around(incident, model, sources)
    )


def file_incidents(detections: Detections) -> list[Json]:
    scores = detections.scores.take(np.argsort(detections.scores.clock, kind="stable"))
    return [
        with_curves(for_user(found), scores)
        for found in detections.incidents[::-1][:MOST_INCIDENTS]
    ]


def span_around(incident: Incident, model: Model) -> tuple[int, int]:
    """Return the first and last tick of the rows that an incident's curves need."""
    ticks, start = model.preparation.pace.ticks, tick_of(incident.start)
    end = min(tick_of(incident.seen), start + ticks(MOST_ROWS))
    return start - ticks(MARGIN_ROWS + model.detector.context), end + ticks(MARGIN_ROWS)


def _scores_around(
    incident: Incident, model: Model, sources: Iterable[tuple[str | None, Readings]]
) -> Scores | None:
    for recording, rows in sources:
        same_clock = recording == incident.recording and incident.is_timed == (
            rows.time is not None
        )
        if same_clock and len(rows) and rows.clock[0] <= tick_of(incident.start) <= rows.clock[-1]:
            first, last = np.searchsorted(rows.clock, span_around(incident, model))
            with suppress(SensorgraphError):  # it needs another clock
                return model.detect(
                    model.own(rows.take(slice(first, last + 1))), first_row=int(first)
                ).scores
    return None
