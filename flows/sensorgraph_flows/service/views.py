"""What the console shows, as plain data. The pages and the JSON routes both give it."""

import time
from collections.abc import Iterator
from functools import cached_property

import polars as pl
from fastapi import HTTPException

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.names import natural_order
from sensorgraph.core.readings import Readings, in_time_order
from sensorgraph.core.time import tick_of
from sensorgraph.core.types import Json
from sensorgraph.history.progress import progress_of
from sensorgraph.incidents.answers import open_ledger
from sensorgraph.incidents.incident import Incident
from sensorgraph.incidents.ledger import TEST_DATA, Ledger
from sensorgraph.incidents.similar import similar
from sensorgraph.incidents.wording import for_user, in_brief, silences_for_user
from sensorgraph.reading.collected import TIME
from sensorgraph.registry.store import CHAMPION
from sensorgraph.report.figures import graph_layout, timeline_of, with_curves
from sensorgraph.report.incidents import span_around, with_model_curves
from sensorgraph.scoring.model import Model
from sensorgraph.workspace.paths import WHOLE_WORKSPACE, AssetPaths
from sensorgraph_flows.monitoring.stream import AssetStream
from sensorgraph_flows.service.served_assets import ServedAssets
from sensorgraph_flows.status import newest_row, problems_of

STATES = ["incident", "failing", "unanswered", "answered", "alarm", "collecting", "idle", "quiet"]  # worst first
PLOTTED_POINTS = 3000
BRIEF = ["id", "kind", "start", "severity", "summary", "verdict", "silenced_by"]


class Views:
    def __init__(self, served: ServedAssets) -> None:
        self.served = served

    @cached_property
    def ledger(self) -> Ledger:
        return open_ledger(self.served.root, self.served.assets)

    def stream(self, asset: str) -> AssetStream:
        if asset not in self.served.streams:
            raise HTTPException(404, f"there is no asset {asset!r}. See /assets.")
        return self.served.streams[asset]

    def fleet(self, only: str | None = None) -> Json:
        """List the assets' states, worst first. It shows what it can while the ledger is down."""
        assets = [self.stream(only).paths.asset] if only else self.served.assets
        whole = AssetPaths(self.served.root, WHOLE_WORKSPACE)
        problems, going_on, unanswered = problems_of(whole, self.served.journal.state(WHOLE_WORKSPACE)), [], {}
        try:
            going_on = self.ledger.open_incidents(only)
            unanswered = self.ledger.unanswered(only)
        except SensorgraphError as error:
            problems.append(str(error))
        rows = [
            self._row(asset, [found for found in going_on if found.asset == asset], *unanswered.get(asset, (0, None)))
            for asset in assets
        ]
        return {"problems": problems, "assets": sorted(rows, key=_urgency)}

    def _row(self, asset: str, going_on: list[Incident], unanswered: int, newest: Incident | None) -> Json:
        stream = self.stream(asset)
        state, live = stream.store.state, stream.live
        progress = None if live else progress_of(stream.store, self.served.settings[asset].source.collect)
        problems = problems_of(stream.paths, state)
        if asset in self.served.problems and not progress:
            problems.append(self.served.problems[asset])
        _, score, threshold, alarm, status, _ = state.latest or [None] * 6
        applies = {
            "incident": any(found.needs_answer for found in going_on),
            "failing": problems,
            "unanswered": unanswered,
            "answered": going_on,
            "alarm": alarm,
            "collecting": progress,
            "idle": not state.latest,
        }
        return {
            "asset": asset,
            "state": next(name for name in STATES if applies.get(name, True)),
            "open_incidents": [
                in_brief(found, BRIEF)
                for found in sorted(going_on, key=lambda found: (not found.needs_answer, -(found.severity or 0)))
            ],
            "unanswered_incidents": unanswered,
            "newest_unanswered": newest and in_brief(newest, BRIEF),
            "latest": state.latest and {"score": score, "threshold": threshold, "alarm": alarm, "status": status},
            "newest_row": state.newest or newest_row(stream.paths, state)[0],
            "seconds_since_rows": state.newest and state.heard and round(time.time() - state.heard),
            "champion": live and {"version": live.version, "detector": live.model.detector.settings.name},
            "collecting": progress and str(progress),
            "problems": problems,
        }

    def incidents(self, asset: str) -> list[Incident]:
        return self.ledger.incidents(self.stream(asset).paths.asset)

    def silences(self, asset: str) -> list[Json]:
        return silences_for_user(self.incidents(asset), self.ledger.windows(asset))

    def scores(self, asset: str, span: int | None) -> Json:
        """Return the scores of the last `span` microseconds, thinned so that no peak is lost."""
        store = self.stream(asset).store
        newest = store.state.newest or "1970-01-01"
        end, columns = tick_of(newest), [TIME, "score", "threshold", "alarm", "status"]
        frame = store.scores(0 if span is None else end - span, end, newest.endswith("Z"), columns)
        shifted = frame.select(pl.col("status").str.starts_with("shifted")).to_series()
        masks = {"alarm": frame["alarm"].to_numpy(), "shifted": shifted.to_numpy()}
        clock, score, threshold = frame[TIME].dt.epoch("us"), frame["score"], frame["threshold"]
        plotted = timeline_of(clock.to_numpy(), True, score.to_numpy(), threshold.to_numpy(), masks, PLOTTED_POINTS)
        return {"rows": len(frame), **plotted}

    def models(self, asset: str) -> Json:
        registry, name = self.served.registry, self.stream(asset).paths.asset
        champion, versions = registry.with_timeout(lambda: (registry.aliased(name, CHAMPION), registry.listing(name)))
        replaced = champion and champion.tags.get("replaced")
        return {
            "champion": champion and champion.number,
            "why": champion and champion.promotion_reason,
            "rollback_to": next((one["version"] for one in versions if str(one["version"]) == replaced), None),
            "versions": versions,
        }

    def stored(self, name: str) -> Incident:
        found = self.ledger.incident(name)
        if found is None or found.asset not in self.served.streams:
            raise HTTPException(404, f"there is no incident {name!r}. See /incidents.")
        return found

    def details(self, incident: Incident) -> Json:
        """Return an incident with its curves, as today's champion sees them, and the earlier ones that were like it."""
        stream = self.stream(str(incident.asset))
        earlier = similar(incident, self.incidents(stream.paths.asset))
        alike = [for_user(other) | {"likeness": likeness} for other, likeness in earlier]
        if stream.live is None:
            return with_curves(for_user(incident), None) | {"similar": alike}
        model = stream.live.model
        return with_model_curves(incident, model, _rows_around(incident, stream, model)) | {"similar": alike}

    def graph(self, asset: str) -> Json | None:
        live = self.stream(asset).live
        return graph_layout(live.model.graph) if live and live.model.graph.edges else None


def _urgency(row: Json) -> tuple[int, float, int, str]:
    severity = max((found["severity"] or 0 for found in row["open_incidents"]), default=0)
    return STATES.index(row["state"]), -severity, -row["unanswered_incidents"], natural_order(row["asset"])


def _rows_around(incident: Incident, stream: AssetStream, model: Model) -> Iterator[tuple[str | None, Readings]]:
    span, start = span_around(incident, model), incident.start
    if isinstance(start, str) and (rows := stream.store.rows(*span, start.endswith("Z"))) is not None:
        yield None, rows
    if (history := stream.paths.ingested / "history.parquet").exists():
        yield None, in_time_order(Readings.load(history, span))
    if (test := stream.paths.ingested / "test.parquet").exists():
        follows_the_history = isinstance(start, str) and incident.recording is None
        yield None if follows_the_history else TEST_DATA, in_time_order(Readings.load(test, span))
