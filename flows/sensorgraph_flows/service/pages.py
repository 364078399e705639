"""The console's pages. All that they load comes from this server, and users' text is escaped wherever it lands."""

import json
from functools import cache
from importlib.resources import files
from typing import Any

import jinja2
from fastapi import APIRouter, Depends, HTTPException, Request, Response
from fastapi.responses import HTMLResponse
from pydantic import BaseModel

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.version import __version__
from sensorgraph.incidents.wording import consequence, for_user, period, when
from sensorgraph.preparation.feedback import ANSWERS
from sensorgraph_flows.service.access import AccessControl
from sensorgraph_flows.service.views import Views

POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; img-src data: blob:; "
    "connect-src 'self'; frame-ancestors 'none'; form-action 'none'; base-uri 'none'"
)
HEADERS = {"Content-Security-Policy": POLICY, "X-Content-Type-Options": "nosniff", "Cache-Control": "no-store"}
STATIC = {
    "report.css": "sensorgraph.report",
    "figures.js": "sensorgraph.report",
    "console.css": "sensorgraph_flows.service",
    "console.js": "sensorgraph_flows.service",
}
LISTED_INCIDENTS = 10


class Token(BaseModel):
    token: str


def is_page(request: Request) -> bool:
    return request.method == "GET" and (request.url.path == "/" or request.url.path.startswith("/console/"))


def page(request: Request, name: str, status: int = 200, **content: Any) -> HTMLResponse:
    """Render a page. Its links start from `root`, which is relative, so they hold under a proxy's path prefix."""
    root = "../" * (request.url.path.count("/") - 1) or "./"
    return HTMLResponse(_templates().get_template(f"{name}.html").render(content, root=root), status, HEADERS)


def page_routes(views: Views, access: AccessControl) -> APIRouter:
    routes = APIRouter(include_in_schema=False)
    guarded = [Depends(access.check_person)]

    @routes.get("/", dependencies=guarded)
    def fleet(request: Request) -> Response:
        return page(request, "fleet", fleet=views.fleet(), workspace=views.served.root.name)

    @routes.get("/console/assets/{asset}", dependencies=guarded)
    def asset(request: Request, asset: str, every: bool = False) -> Response:
        fleet, models, no_models = views.fleet(only=asset), None, None
        try:
            models = views.models(asset)
        except SensorgraphError as error:
            no_models = str(error)
        newest_first = views.incidents(asset)[::-1]
        incidents = sorted(newest_first, key=lambda one: (not one.is_open, not one.needs_answer))
        return page(
            request,
            "asset",
            row=fleet["assets"][0],
            problems=fleet["problems"],
            incidents=[for_user(one) for one in (incidents if every else incidents[:LISTED_INCIDENTS])],
            incidents_in_all=len(incidents),
            silences=views.silences(asset),
            models=models,
            no_models=no_models,
        )

    @routes.get("/console/incidents/{incident}", dependencies=guarded)
    def incident(request: Request, incident: str) -> Response:
        found = views.stored(incident)
        graph = views.graph(str(found.asset)) if found.relations else None
        follows = {verdict: consequence(found, verdict) for verdict in ANSWERS}
        saw = json.dumps(found.as_shown().to_json())
        return page(
            request,
            "incident",
            incident=views.details(found),
            period=period(found),
            graph=graph,
            follows=follows,
            saw=saw,
        )

    @routes.post("/console/session", status_code=204, dependencies=[Depends(access.check_origin)])
    def sign_in(body: Token, request: Request, response: Response) -> None:
        access.sign_in(body.token, request, response)

    @routes.get("/console/static/{name}")
    def static(name: str) -> Response:
        if name not in (*STATIC, "plotly.js"):
            raise HTTPException(404, "there is no such file.")
        kind = "text/css" if name.endswith(".css") else "text/javascript"
        return Response(_static(name), media_type=kind, headers={"Cache-Control": "max-age=86400"})

    return routes


@cache
def _static(name: str) -> bytes:
    if name in STATIC:
        return (files(STATIC[name]) / "templates" / name).read_bytes()
    from plotly.offline import get_plotlyjs

    return str(get_plotlyjs()).encode()


@cache
def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("sensorgraph_flows.service")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"when": when, "ago": _ago, "amount": _amount}
    environment.globals["version"] = __version__
    return environment


def _ago(seconds: int) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds // size} {unit} ago"
    return f"{max(seconds, 0)} s ago"


def _amount(value: float | str | None, kind: str = "") -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    return f"{value:.{12 if kind == 'offset' else 4}g}" + {"counter": " /s", "growth": " /day"}.get(kind, "")
