"""Choose the incidents that head a report, each with its curves."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.readings import Readings
from sensorgraph.core.time import tick_of
from sensorgraph.core.types import Json
from sensorgraph.incidents.incident import Incident
from sensorgraph.incidents.wording import for_user
from sensorgraph.report.figures import plotted_sensors, with_curves
from sensorgraph.scoring.model import Model
from sensorgraph.scoring.sensors.expected import for_curves
from sensorgraph.signals.habit_sources import Response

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
    return [with_model_curves(incident, stored, model, sources) for incident in chosen]


def with_model_curves(
    incident: Incident,
    others: Sequence[Incident],
    model: Model,
    sources: Iterable[tuple[str | None, Readings]],
) -> Json:
    """Return an incident with its curves. The sensors of `others` at that time are hidden too."""
    record = for_user(incident)
    rows = None if incident.trend else _rows_around(incident, model, sources)
    if rows is not None:
        first, last = span_around(incident, model)
        records = [
            other.to_json()
            for other in others
            if other.recording == incident.recording
            and tick_of(other.start) <= last
            and tick_of(other.seen) >= first
        ]
        sensors = plotted_sensors([record])
        first_row = rows.notes["first_row"]
        with suppress(SensorgraphError):  # it needs another clock
            values = for_curves(model.relation_model, rows, [*records, record], sensors, first_row)
            return with_curves(record, values)
    return with_curves(record, None)


def file_incidents(model: Model, readings: Readings, incidents: Sequence[Incident]) -> list[Json]:
    """Return the newest incidents of a file, each with its curves."""
    records = [for_user(incident) for incident in incidents]
    shown = records[::-1][:MOST_INCIDENTS]
    values = for_curves(model.relation_model, readings, records, plotted_sensors(shown))
    return [with_curves(record, values) for record in shown]


def span_around(incident: Incident, model: Model) -> tuple[int, int]:
    """Return the first and last tick of the rows that an incident's curves need."""
    ticks, start = model.preparation.pace.ticks, tick_of(incident.start)
    end = min(tick_of(incident.seen), start + ticks(MOST_ROWS))
    sources = model.relation_model.habit_sources
    memory = max([0, *(source.memory for source in sources if isinstance(source, Response))])
    return start - ticks(MARGIN_ROWS + memory), end + ticks(MARGIN_ROWS)


def _rows_around(
    incident: Incident, model: Model, sources: Iterable[tuple[str | None, Readings]]
) -> Readings | None:
    for recording, rows in sources:
        same_clock = recording == incident.recording and incident.is_timed == (
            rows.time is not None
        )
        if same_clock and len(rows) and rows.clock[0] <= tick_of(incident.start) <= rows.clock[-1]:
            first, last = np.searchsorted(rows.clock, span_around(incident, model))
            around = model.own(rows.take(slice(first, last + 1)))
            return replace(around, notes={"first_row": int(first)})
    return None
