"""The HTTP service: post rows, and get scores, alarms and causes from the champion."""

import secrets
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Annotated, Any

import polars as pl
import prometheus_client as prometheus
from fastapi import APIRouter, Depends, FastAPI, HTTPException, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from pydantic import BaseModel, Field, StrictBool, StrictInt, StrictStr

from sensorgraph.errors import SensorgraphError
from sensorgraph.reading.readings import match_sensors
from sensorgraph.scoring.live import Live
from sensorgraph.version import __version__
from sensorgraph.workspace.paths import Place
from sensorgraph.workspace.storage import Json
from sensorgraph_flows.service.champions import Champions
from sensorgraph_flows.service.meters import Meters

MAX_BODY = 16 << 20
MAX_ROWS = 10_000
MAX_KEYS = 5_000

Cell = StrictBool | StrictInt | float | StrictStr | None


class Rows(BaseModel):
    rows: list[dict[str, Cell]] = Field(
        min_length=1, examples=[[{"timestamp": "2025-01-13T00:00:00", "FIT101": 41.2, "LIT101": 58.0}]]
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
    events: list[Json] = Field(description="Those that ended in these rows, and the one still going on.")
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
                raise HTTPException(413, f"the body is over the limit of {MAX_BODY >> 20} MiB. Send fewer rows.")
            return message

        await self.app(scope, counted, send)


def _frame(rows: list[dict[str, Cell]]) -> pl.DataFrame:
    names = list(dict.fromkeys(name for row in rows for name in row))
    if len(rows) > MAX_ROWS or len(names) > MAX_KEYS:
        raise HTTPException(413, f"a request may hold {MAX_ROWS:,} rows and {MAX_KEYS:,} sensors. Send fewer.")
    if not names:
        raise SensorgraphError("the rows are empty. Give each sensor's value under its name.")
    columns = []
    for name in names:
        cells = [row.get(name) for row in rows]
        if any(isinstance(cell, str) or (isinstance(cell, int) and abs(cell) > 1 << 53) for cell in cells):
            columns.append(pl.Series(name, [None if cell is None else str(cell) for cell in cells], pl.String))
        else:
            columns.append(pl.Series(name, [None if cell is None else float(cell) for cell in cells], pl.Float64))
    return pl.DataFrame(columns)


def create_app(champions: Champions, token: str | None) -> FastAPI:
    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        yield
        champions.stop()

    # The interactive pages would load scripts from the internet. /openapi.json stays.
    app = FastAPI(title="sensorgraph", version=__version__, docs_url=None, redoc_url=None, lifespan=lifespan)
    meters = Meters()
    app.add_middleware(BodyLimit)

    async def authorised(
        given: Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))],
    ) -> None:
        if token and not (given and secrets.compare_digest(given.credentials.encode(), token.encode())):
            raise HTTPException(401, "send the token as `Authorization: Bearer TOKEN`.", {"WWW-Authenticate": "Bearer"})

    def live_of(asset: str) -> Live:
        if asset not in champions.assets:
            raise HTTPException(404, f"there is no asset {asset!r}. See /assets.")
        if asset not in champions.live:
            raise HTTPException(503, champions.problems.get(asset, f"{asset} has no champion yet."))
        return champions.live[asset]

    @app.exception_handler(SensorgraphError)
    def refuse(_: Request, error: SensorgraphError) -> Response:
        return JSONResponse({"detail": str(error)}, 422)

    @app.exception_handler(RequestValidationError)
    def refuse_shape(_: Request, error: RequestValidationError) -> Response:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"][:4]))
        return JSONResponse({"detail": f'{place}: {first["msg"]}. Send {{"rows": [{{sensor: value}}]}}.'}, 422)

    @app.get("/health")
    def health(response: Response) -> dict[str, str]:
        """`degraded` while some asset has no champion or the registry is down; 503 if nothing can be scored."""
        response.status_code = 200 if champions.live else 503
        return {"status": "unavailable" if not champions.live else "degraded" if champions.problems else "ok"}

    routes = APIRouter(dependencies=[Depends(authorised)])

    @routes.get("/assets")
    def assets() -> dict[str, Json]:
        return {
            name: {
                "model_version": live.version,
                "detector": live.model.detector.settings.name,
                "sensors": live.model.sensors,
            }
            for name, live in list(champions.live.items())
        }

    @routes.post("/assets/{asset}/score", response_model=Scored)
    def score(asset: str, body: Rows) -> Json:
        """Rows carry on from those posted before. One that is late or repeated gets that status, and no score."""
        live, start = live_of(asset), time.perf_counter()
        readings = live.model.read(_frame(body.rows))
        unknown = match_sensors(live.model.sensors, readings)[1]
        answer = live.push(readings)
        rows = answer.scores.to_text_frame().to_dicts()
        meters.count(asset, rows, time.perf_counter() - start)
        return {
            "asset": asset,
            "model_version": answer.version,
            "rows": rows,
            "events": answer.events,
            "unknown_sensors": unknown,
        }

    @routes.get("/assets/{asset}/events")
    def events(asset: str) -> list[Json]:
        return live_of(asset).events()

    @routes.delete("/assets/{asset}/stream", status_code=204)
    def reset(asset: str) -> None:
        """Forget the rows so far, as after a wrong clock has made every new row late."""
        live_of(asset).reset()

    @routes.get("/metrics")
    def metrics() -> Response:
        for name, live in list(champions.live.items()):
            meters.version.labels(name).set(live.version)
        for asset in champions.assets:
            meters.look_at(Place(champions.root, asset))
        return Response(prometheus.generate_latest(meters.registry), media_type=prometheus.CONTENT_TYPE_LATEST)

    app.include_router(routes)
    return app
