"""Render a page. Everything in it is inline, and users' text is escaped wherever it lands."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from sensorgraph.core.scores import Scores
from sensorgraph.core.storage import write_text
from sensorgraph.core.types import Json
from sensorgraph.detectors.graph import Graph
from sensorgraph.report.figures import events_with_curves, graph_layout, timeline


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("sensorgraph.report"), autoescape=True, trim_blocks=True
    )
    environment.filters["figure"] = lambda value: "n/a" if value is None else f"{value:.3f}"
    environment.filters["percent"] = lambda value: "n/a" if value is None else f"{value:.2%}"
    return environment


def write_page(
    path: Path,
    title: str,
    scores: Scores,
    events: Sequence[Json],
    graph: Graph | None,
    incidents: Sequence[Json] | None = None,
    **sections: Any,
) -> None:
    """Write a report's page.

    `incidents` come with their curves. `sections` are the optional parts that templates/asset.html names.
    """
    from plotly.offline import get_plotlyjs

    scores = scores.take(np.argsort(scores.clock, kind="stable"))
    data = {
        "timeline": timeline(scores),
        "incidents": incidents,
        "events": events_with_curves(scores, events),
        "graph": graph_layout(graph) if graph and graph.edges else None,
    }
    counts = {"rows": len(scores), "alarms": int(scores.alarm.sum()), "events": len(events)}
    page = (
        _templates()
        .get_template("asset.html")
        .render(title=title, data=data, counts=counts, plotly=get_plotlyjs(), **sections)
    )
    write_text(path, page)


def write_index(path: Path, summaries: Sequence[Json]) -> None:
    write_text(path, _templates().get_template("index.html").render(title="Fleet", summaries=summaries))
