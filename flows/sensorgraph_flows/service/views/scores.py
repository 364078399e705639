"""An asset's scores for a plot, with its incidents marked."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from sensorgraph.core.time import microseconds, tick_of
from sensorgraph.core.types import Json
from sensorgraph.incidents.incident import Incident
from sensorgraph.incidents.search import Listed, in_full, search
from sensorgraph.incidents.wording import summary
from sensorgraph.reading.collected import TIME
from sensorgraph.report.figures import axis_of, timeline_of
from sensorgraph_flows.service.served_assets import ServedAssets
from sensorgraph_flows.service.views.periods import PeriodQuery

POINTS = 3000
MOST_MARKS = 200
RANGES, LEAST_ROWS = ("1d", "7d", "30d"), 100


def scores(served: ServedAssets, asset: str, period: PeriodQuery) -> Json:
    """Return the scores of a period, thinned so that no peak is lost."""
    store, zone = served.stream(asset).store, served.zone(asset)
    newest = store.state.newest or "1970-01-01"
    start, end = period.ticks(newest, zone, default="1d")
    frame = store.scores(
        start, end, newest.endswith("Z"), ["score", "threshold", "alarm", "status"]
    )
    shifted = frame.select(pl.col("status").str.starts_with("shifted")).to_series()
    masks = {"alarm": frame["alarm"].to_numpy(), "shifted": shifted.to_numpy()}
    clock = frame[TIME].dt.epoch("us").to_numpy()
    score = frame["score"]
    threshold = frame["threshold"]
    plotted = timeline_of(clock, True, score.to_numpy(), threshold.to_numpy(), masks, POINTS)
    shown = (
        overlapping(served, search(served.ledger, asset), int(clock[0]), end) if len(frame) else []
    )
    marks = marks_of([one for one in shown if one.is_timed])
    return {
        "rows": len(frame),
        **plotted,
        "zone": zone if newest.endswith("Z") else None,
        "incidents": marks,
    }


def overlapping(
    served: ServedAssets, listed: Sequence[Listed], start: int, end: int
) -> list[Incident]:
    """Read the most pressing of some incidents that lie in a period of the asset's own rows."""
    within = [one for one in listed if one.start <= end and one.seen >= start]
    return [one for one in in_full(served.ledger, within[:MOST_MARKS]) if not one.recording]


def marks_of(incidents: Sequence[Incident]) -> list[Json]:
    return [
        {"id": one.id, "summary": summary(one), "needs_answer": one.needs_answer}
        | {"span": axis_of(one.is_timed, np.array([tick_of(one.start), tick_of(one.seen)]))}
        for one in incidents
    ]


def opening_range(served: ServedAssets, asset: str, listed: Sequence[Listed]) -> str:
    """Choose the shortest range that has enough rows, and the start of the incident that is most
    pressing.
    """
    stream = served.stream(asset)
    newest = tick_of(stream.store.state.newest or 0)
    pressing = [one.start for one in listed if one.needs_answer or one.is_open][:1]
    step = stream.live.model.preparation.pace.step if stream.live else 0
    for name in RANGES:
        start = newest - microseconds(name)
        has_rows = microseconds(name) >= LEAST_ROWS * step
        if (
            has_rows
            and all(start < tick for tick in pressing)
            and _row_count(served, asset, start) >= LEAST_ROWS
        ):
            return name
    return "all"


def _row_count(served: ServedAssets, asset: str, start: int) -> int:
    store = served.stream(asset).store
    newest = store.state.newest
    return len(store.scores(start, tick_of(newest), newest.endswith("Z"), [])) if newest else 0
