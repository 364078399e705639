"""The console's pages."""

from collections import Counter
from typing import Annotated
from urllib.parse import urlencode

from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from pydantic import BaseModel

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.text.local_time import typed_text
from sensorgraph.core.time import moved, tick_of
from sensorgraph.core.types import Json
from sensorgraph.incidents.incident import Incident
from sensorgraph.incidents.search import Shown
from sensorgraph.incidents.wording import consequence, period
from sensorgraph.report.graph_figure import graph_figure
from sensorgraph.signals.learned_verdicts import ANSWERS
from sensorgraph_flows.service.access import AccessControl
from sensorgraph_flows.service.rendering import PLOTLY, STATIC, page, static_file
from sensorgraph_flows.service.served_assets import ServedAssets
from sensorgraph_flows.service.views import fleet, incidents, models, scores, sensors
from sensorgraph_flows.service.views.incidents import PAGE

LISTED = 10  # incidents, on an asset's or a sensor's page

PageNumber = Annotated[int, Query(alias="page", ge=1, lt=1 << 31)]


class Token(BaseModel):
    token: str


def fleet_pages(served: ServedAssets) -> APIRouter:
    """Route the pages that span the assets."""
    routes = APIRouter()

    @routes.get("/")
    def fleet_page(request: Request) -> Response:
        return page(request, "fleet", fleet=fleet.fleet(served), workspace=served.root.name)

    @routes.get("/console/incidents")
    def incident_list(
        request: Request,
        asset: str = "",
        show: Shown = "unanswered",
        search: str = "",
        number: PageNumber = 1,
    ) -> Response:
        listed = incidents.found_by(served, asset or None, show, search)
        number = min(number, max(-(-len(listed) // PAGE), 1))  # answers shorten the list
        rows = incidents.listed_rows(served, listed[(number - 1) * PAGE : number * PAGE])
        query = {"asset": asset, "show": show, "search": search}
        return page(
            request,
            "incidents",
            incidents=rows,
            alike=Counter(row["alike"] for row in rows),
            assets=served.assets,
            query=query,
            within=_query(asset=asset, search=search),
            pages={"number": number, "size": PAGE, "total": len(listed), "query": query},
        )

    @routes.get("/console/incidents/{name}")
    def incident_page(request: Request, name: str, asset: str = "", search: str = "") -> Response:
        """`asset` and `search` are those of the list that a person is working through."""
        found = incidents.stored(served, name)
        live, zone = served.stream(str(found.asset)).live, served.zone(str(found.asset))
        waiting = incidents.found_by(served, asset or None, "unanswered", search)
        alike = incidents.unanswered_like(
            found, incidents.found_by(served, found.asset, "unanswered")
        )
        return page(
            request,
            "incident",
            incident=incidents.details(served, found),
            period=period(found, zone),
            around=_around(found, zone),
            graph=graph_figure(live.model.relations) if live and found.relations else None,
            watched=live.model.sensors if live else (),
            follows={verdict: consequence(found, verdict) for verdict in ANSWERS},
            alike=incidents.listed_rows(served, alike[:PAGE]),
            following=incidents.next_after(found, waiting),
            waiting=sum(one.id != found.id for one in waiting),
            within=_query(asset=asset, search=search),
        )

    @routes.get("/console/silences")
    def silences_page(request: Request, number: PageNumber = 1) -> Response:
        rows, total = incidents.silences(served, page=number)
        pages = {"number": number, "size": PAGE, "total": total, "query": {}}
        return page(request, "silences", silences=rows, pages=pages)

    return routes


def asset_pages(served: ServedAssets) -> APIRouter:
    routes = APIRouter(prefix="/console/assets/{asset}")

    def head(asset: str) -> Json:
        """Return what all of an asset's pages begin with."""
        state = fleet.fleet(served, only=asset)
        return {"row": state["assets"][0], "problems": state["problems"]}

    @routes.get("")
    def overview(request: Request, asset: str) -> Response:
        shown, listed = head(asset), incidents.found_by(served, asset)
        pressing = sorted(listed, key=lambda one: (not one.needs_answer, not one.is_open))
        silences, silences_in_all = incidents.silences(served, asset)
        return page(
            request,
            "overview",
            **shown,
            incidents=incidents.listed_rows(served, pressing[:LISTED]),
            incidents_in_all=len(listed),
            silences=silences,
            silences_in_all=silences_in_all,
            opening=scores.opening_range(served, asset, pressing),
        )

    @routes.get("/sensors")
    def sensor_list(request: Request, asset: str) -> Response:
        return page(request, "sensors", **head(asset), sensors=sensors.sensors(served, asset))

    @routes.get("/sensor")
    def sensor_page(request: Request, asset: str, name: str) -> Response:
        model = sensors.champion_of(served, asset)
        own = [one for one in incidents.found_by(served, asset) if one.has_sensor(name)]
        return page(
            request,
            "sensor",
            **head(asset),
            sensor=sensors.about_sensor(model, name),
            graph=sensors.graph(served, asset),
            incidents=incidents.listed_rows(served, own[:LISTED]),
            incidents_in_all=len(own),
            opening=sensors.DEFAULT_RANGE,
        )

    @routes.get("/graph")
    def graph_page(request: Request, asset: str) -> Response:
        return page(request, "graph", **head(asset), graph=sensors.graph(served, asset))

    @routes.get("/models")
    def models_page(request: Request, asset: str) -> Response:
        shown = head(asset)
        try:
            found = models.models(served, asset)
        except SensorgraphError as error:
            return page(request, "models", **shown, no_models=str(error))
        live = served.stream(asset).live
        return page(request, "models", **shown, models=found, model=live and live.model)

    return routes


def page_routes(served: ServedAssets, access: AccessControl) -> APIRouter:
    routes = APIRouter(include_in_schema=False)
    for pages in (fleet_pages(served), asset_pages(served)):
        routes.include_router(pages, dependencies=[Depends(access.check_person)])

    @routes.post("/console/session", status_code=204, dependencies=[Depends(access.check_origin)])
    def sign_in(body: Token, request: Request, response: Response) -> None:
        access.sign_in(body.token, request, response)

    @routes.post(
        "/console/session/end", status_code=204, dependencies=[Depends(access.check_origin)]
    )
    def sign_out(request: Request, response: Response) -> None:
        access.sign_out(request, response)

    @routes.get("/console/static/{name}")
    def static(name: str) -> Response:
        if name not in (*STATIC, PLOTLY):
            raise HTTPException(404, "there is no such file.")
        kind = "text/css" if name.endswith(".css") else "text/javascript"
        return Response(
            static_file(name), media_type=kind, headers={"Cache-Control": "max-age=86400"}
        )

    return routes


def _query(**given: str) -> str:
    """Write the end of an address, without what is empty."""
    return ("?" + urlencode({name: value for name, value in given.items() if value})).removesuffix(
        "?"
    )


def _around(incident: Incident, zone: str) -> dict[str, str]:
    """Return the period in which to look at an incident's sensors: as long before it as it lasted,
    and a day.
    """
    pace = incident.pace
    margin = max(tick_of(incident.seen) - tick_of(incident.start), pace.ticks(pace.day))
    end = {} if incident.is_open else {"to": typed_text(moved(incident.seen, margin), zone)}
    return {"from": typed_text(moved(incident.start, -margin), zone)} | end
