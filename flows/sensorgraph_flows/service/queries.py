"""The JSON routes that show what the console's pages do."""

from typing import Annotated

from fastapi import APIRouter, Query

from sensorgraph.core.types import Json
from sensorgraph.incidents.incident import oldest_first
from sensorgraph.incidents.search import in_full
from sensorgraph.incidents.wording import for_user
from sensorgraph_flows.service.served_assets import ServedAssets
from sensorgraph_flows.service.views import fleet, incidents, models, scores, sensors
from sensorgraph_flows.service.views.periods import PeriodQuery


class SensorQuery(PeriodQuery):
    name: str


def query_routes(served: ServedAssets) -> APIRouter:
    routes = APIRouter()

    @routes.get("/fleet")
    def get_fleet() -> Json:
        """List each asset's state, worst first."""
        return fleet.fleet(served)

    @routes.get("/assets/{asset}/scores")
    def get_scores(asset: str, period: Annotated[PeriodQuery, Query()]) -> Json:
        """Get scores for a plot: at most 3,000 points, with times in milliseconds.

        By default, of the last day.
        """
        return scores.scores(served, asset, period)

    @routes.get("/assets/{asset}/sensors")
    def get_sensors(asset: str) -> list[Json]:
        """List the champion's sensors, worst first, with how near each is to an incident."""
        return sensors.sensors(served, asset)

    @routes.get("/assets/{asset}/sensor")
    def get_sensor(asset: str, query: Annotated[SensorQuery, Query()]) -> Json:
        """Get what a sensor read, what was expected, and its trend.

        By default, of the last 30 days.
        """
        return sensors.course(served, asset, query.name, query)

    @routes.get("/assets/{asset}/graph")
    def get_graph(asset: str) -> Json:
        """Get the champion's graph, with the relations that open incidents have broken."""
        return sensors.graph(served, asset)

    @routes.get("/assets/{asset}/models")
    def get_models(asset: str) -> Json:
        return models.models(served, asset)

    @routes.get("/assets/{asset}/silences")
    def get_silences(asset: str) -> list[Json]:
        """List the dismissals and the maintenance windows, as `sensorgraph silences --json`
        does.
        """
        return incidents.all_silences(served, asset)

    @routes.get("/incidents")
    def get_incidents(
        asset: str | None = None,
        every: Annotated[bool, Query(alias="all")] = False,
        search: str = "",
    ) -> list[Json]:
        """List incidents, as `sensorgraph incidents --json` does.

        `search` looks in their sensors and notes.
        """
        found = in_full(
            served.ledger,
            incidents.found_by(served, asset or None, "all" if every else "unanswered", search),
        )
        place = {name: number for number, name in enumerate(served.assets)}
        return [
            for_user(one)
            for one in sorted(
                found, key=lambda one: (-one.rank, place[str(one.asset)], oldest_first(one))
            )
        ]

    @routes.get("/incidents/{incident}")
    def get_incident(incident: str) -> Json:
        """Get an incident with its `curves`, the `similar` ones before it, and the `outcome` of its
        answer.
        """
        return incidents.details(served, incidents.stored(served, incident))

    return routes
