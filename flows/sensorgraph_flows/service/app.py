"""The HTTP service: post rows, and get scores, alarms and causes from the champion.

It serves the console too.
"""

import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from typing import Any

import polars as pl
import prometheus_client as prometheus
import starlette.exceptions
from fastapi import APIRouter, Depends, FastAPI, HTTPException, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import BaseModel, Field, StrictBool, StrictInt, StrictStr

from sensorgraph.core.errors import Conflict, SensorgraphError, TransientError, storable
from sensorgraph.core.readings import match_sensors
from sensorgraph.core.types import Json
from sensorgraph.core.version import __version__
from sensorgraph.incidents.answers import SavedButNotReviewed
from sensorgraph.reading.cells.python_values import check_text, series_of
from sensorgraph.scoring.later_data import read_record
from sensorgraph.scoring.live import LiveScorer
from sensorgraph_flows.service.access import AccessControl
from sensorgraph_flows.service.actions import action_routes
from sensorgraph_flows.service.metrics import ServiceMetrics
from sensorgraph_flows.service.pages import page_routes
from sensorgraph_flows.service.queries import query_routes
from sensorgraph_flows.service.rendering import is_page, page
from sensorgraph_flows.service.served_assets import ServedAssets

MAX_BODY = 16 << 20
MAX_ROWS = 10_000
MAX_KEYS = 5_000

Cell = StrictBool | StrictInt | float | StrictStr | None


class Rows(BaseModel):
    rows: list[dict[str, Cell]] = Field(
        min_length=1,
        examples=[[{"timestamp": "2025-01-13T00:00:00", "FIT101": 41.2, "LIT101": 58.0}]],
    )


class ScoredRow(BaseModel):
    timestamp: str | int
    score: float | None
    threshold: float | None
    alarm: bool
    status: str
    top_sensors: str | None


class Scored(BaseModel):
    asset: str
    model_version: int
    rows: list[ScoredRow]
    events: list[Json] = Field(
        description="Those that ended in these rows, and the one still going on."
    )
    unknown_sensors: list[str]


class BodyLimit:
    """Refuses a body once it passes the limit, whether or not its length was declared."""

    def __init__(self, app: Any) -> None:
        self.app = app

    async def __call__(self, scope: Any, receive: Callable[[], Awaitable[Any]], send: Any) -> None:
        size = 0

        async def counted() -> Any:
            nonlocal size
            message = await receive()
            size += len(message.get("body", b""))
            if size > MAX_BODY:
                raise HTTPException(
                    413, f"the body is over the limit of {MAX_BODY >> 20} MiB. Send fewer rows."
                )
            return message

        await self.app(scope, counted, send)


def _frame(rows: list[dict[str, Cell]]) -> pl.DataFrame:
    names = list(dict.fromkeys(name for row in rows for name in row))
    if len(rows) > MAX_ROWS or len(names) > MAX_KEYS:
        raise HTTPException(
            413, f"a request may hold {MAX_ROWS:,} rows and {MAX_KEYS:,} sensors. Send fewer."
        )
    if not names:
        raise SensorgraphError("the rows are empty. Give each sensor's value under its name.")
    check_text(names)
    return pl.DataFrame([series_of(name, [row.get(name) for row in rows]) for name in names])


def _refuse(request: Request, error: Exception) -> Response:
    """Answer an error, in the same words for a program and for a person."""
    if isinstance(error, SavedButNotReviewed):
        return JSONResponse({"warning": storable(str(error))}, 202)
    status, why, headers = 422, str(error), None
    if isinstance(error, TransientError | Conflict):
        status = 409 if isinstance(error, Conflict) else 503
    elif isinstance(error, starlette.exceptions.HTTPException):
        status, why, headers = error.status_code, error.detail, error.headers
    elif isinstance(error, RequestValidationError):
        first = error.errors()[0]
        remedy = (
            'Send {"rows": [{sensor: value}]}.'
            if request.url.path.endswith("/score")
            else "See /openapi.json."
        )
        why = f"{'.'.join(map(str, first['loc'][:4]))}: {first['msg']}. {remedy}"
    if is_page(request):
        return page(request, "refusal", status, why=storable(why), sign_in=status == 401)
    return JSONResponse({"detail": storable(why)}, status, headers)


def create_app(served: ServedAssets, token: str | None, names: Sequence[str] = ()) -> FastAPI:
    """Create the service's app. `names` are further host names by which browsers may reach it."""

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        yield
        served.stop()

    # The interactive pages would load scripts from the internet. /openapi.json stays.
    app = FastAPI(
        title="sensorgraph", version=__version__, docs_url=None, redoc_url=None, lifespan=lifespan
    )
    app.state.served, app.state.has_token = served, bool(token)
    service_metrics, access = ServiceMetrics(), AccessControl(token, served.root, names)
    app.add_middleware(BodyLimit)
    for kind in (SensorgraphError, RequestValidationError, starlette.exceptions.HTTPException):
        app.add_exception_handler(kind, _refuse)

    def live_of(asset: str) -> LiveScorer:
        if (live := served.stream(asset).live) is None:
            raise HTTPException(503, served.problems.get(asset, f"{asset} has no champion yet."))
        return live

    @app.get("/health")
    def health(response: Response) -> dict[str, str]:
        """Report `degraded` while an asset has no champion or the registry is down; 503 if nothing
        can be scored.
        """
        response.status_code = 200 if served.live else 503
        return {
            "status": "unavailable" if not served.live else "degraded" if served.problems else "ok"
        }

    routes = APIRouter(dependencies=[Depends(access.check_program)])

    @routes.get("/assets")
    def assets() -> dict[str, Json]:
        return {
            name: {
                "model_version": live.version,
                "detector": live.model.detector.settings.name,
                "sensors": live.model.sensors,
            }
            for name, live in served.live.items()
        }

    @routes.post("/assets/{asset}/score", response_model=Scored)
    def score(asset: str, body: Rows) -> Response:
        """Score rows with the asset's champion.

        Rows carry on from those posted before. One that is late, repeated, early or refused gets
        that status, and no score.
        """
        live, start = live_of(asset), time.perf_counter()
        tidy = None if body.rows[1:] else read_record(body.rows[0], live.model.preparation)
        readings = tidy or live.model.read(_frame(body.rows))
        if unknown := match_sensors(live.model.sensors, readings)[1]:
            served.stream(asset).note_unwatched(unknown)
        answer = served.posted[asset].take(
            readings.select([name for name in readings.sensors if name not in unknown])
        )
        rows = answer.scores.to_records()
        service_metrics.count(asset, rows, time.perf_counter() - start)
        scored = Scored.model_validate(
            {
                "asset": asset,
                "model_version": answer.version,
                "rows": rows,
                "events": answer.events,
                "unknown_sensors": unknown,
            }
        )
        # Left to FastAPI, checking the answer would take a second turn in a thread.
        return Response(scored.model_dump_json(), media_type="application/json")

    @routes.get("/assets/{asset}/events")
    def events(asset: str) -> list[Json]:
        live_of(asset)
        return served.posted[asset].events()

    @routes.delete("/assets/{asset}/stream", status_code=204)
    def reset(asset: str) -> None:
        """Score the next posted rows afresh, even if they are older than those so far."""
        live_of(asset)
        served.posted[asset].reset()

    @routes.get("/metrics")
    def metrics() -> Response:
        for name, live in served.live.items():
            service_metrics.version.labels(name).set(live.version)
        for stream in served.streams.values():
            service_metrics.update_health(stream.paths, stream.store.state)
        return Response(
            prometheus.generate_latest(service_metrics.registry),
            media_type=prometheus.CONTENT_TYPE_LATEST,
        )

    app.include_router(routes)
    for for_people in (query_routes(served), action_routes(served)):
        app.include_router(for_people, dependencies=[Depends(access.check_person)])
    app.include_router(page_routes(served, access))
    return app
