"""Render a page. Everything in it is inline, and users' text is escaped wherever it lands."""

from collections.abc import Sequence
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from sensorgraph.core.readings import Readings
from sensorgraph.core.scores import Scores
from sensorgraph.core.storage import write_text
from sensorgraph.core.text.local_time import when
from sensorgraph.core.time import iso
from sensorgraph.core.types import Json
from sensorgraph.report.figures import most_severe, plotted_sensors, timeline, with_curves
from sensorgraph.report.formats import FILTERS
from sensorgraph.report.graph_figure import graph_figure
from sensorgraph.report.paper_figure import paper_figure, with_own_views
from sensorgraph.scoring.model import Model
from sensorgraph.scoring.sensors.expected import for_curves


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("sensorgraph.report"), autoescape=True, trim_blocks=True
    )
    environment.filters |= FILTERS | {"when": when}
    environment.globals["now"] = lambda: f"{datetime.now(UTC):%Y-%m-%dT%H:%M}Z"
    return environment


def write_page(
    path: Path,
    title: str,
    scores: Scores,
    events: Sequence[Json],
    incidents: Sequence[Json] | None = None,
    zone: str | None = None,
    scored: tuple[Model, Readings] | None = None,
    **sections: Any,
) -> None:
    """Write a report's page.

    `incidents` come with their curves. Times that have a zone are shown in `zone`, or in UTC.
    `scored` is the model and the rows that gave the scores, for the graphs and the events'
    curves. `sections` are the optional parts that templates/asset.html names.
    """
    from plotly.offline import get_plotlyjs

    scores = scores.take(np.argsort(scores.clock, kind="stable"))
    shown = _with_figures(most_severe(events), incidents or [], scored, scores)
    data = {
        "timeline": timeline(scores),
        "incidents": incidents,
        "events": shown,
        **(_graphs(scored[0]) if scored else {}),
        "zone": (zone or "UTC") if scores.utc else None,
    }
    counts = {"rows": len(scores), "alarms": int(scores.alarm.sum()), "events": len(events)}
    period = (
        [iso(tick, scores.utc) for tick in scores.clock[[0, -1]]]
        if scores.timed and len(scores)
        else None
    )
    page = (
        _templates()
        .get_template("asset.html")
        .render(
            title=title,
            data=data,
            counts=counts,
            period=period,
            zone=zone,
            plotly=get_plotlyjs(),
            **sections,
        )
    )
    write_text(path, page)


def _graphs(model: Model) -> Json:
    """Lay out the relations, and the detector's own graph if it has another."""
    figures = {"graph": graph_figure(model.relations)}
    if model.graph.edges and model.graph.edges != model.relations.edges:
        figures["own_graph"] = graph_figure(model.graph)
    return {**figures, "paper": paper_figure(model.graph)}


def _with_figures(
    events: Sequence[Json],
    incidents: Sequence[Json],
    scored: tuple[Model, Readings] | None,
    scores: Scores,
) -> list[Json]:
    """Add each event's curves, and its own graph if the detector infers one for each window."""
    if scored is None or not events:
        return [with_curves(event, None) for event in events]
    model, readings = scored
    first_row = int(scores.clock[0])
    records = [*incidents, *events]
    values = for_curves(model.relation_model, readings, records, plotted_sensors(events), first_row)
    return with_own_views([with_curves(event, values) for event in events], *scored, first_row)


def write_index(path: Path, summaries: Sequence[Json]) -> None:
    write_text(
        path, _templates().get_template("index.html").render(title="Fleet", summaries=summaries)
    )
