"""The console's JSON routes: all that its pages show and do."""

from typing import Annotated, Literal

from fastapi import APIRouter, Query
from pydantic import BaseModel, ConfigDict, Field

from sensorgraph.core.settings import Duration
from sensorgraph.core.time import microseconds
from sensorgraph.core.types import Json
from sensorgraph.incidents.answers import answer
from sensorgraph.incidents.wording import for_user
from sensorgraph.preparation.feedback import Answer
from sensorgraph.registry import promotion
from sensorgraph.registry.store import Version
from sensorgraph_flows.service.views import Views

LONGEST_NOTE, LONGEST_REASON = 10_000, 1_000


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Verdict(Body):
    verdict: Answer
    note: str | None = Field(None, max_length=LONGEST_NOTE)


class Rollback(Body):
    reason: str | None = Field(None, max_length=LONGEST_REASON)


class Promotion(Rollback):
    version: int | None = Field(None, ge=1, lt=1 << 31, description="By default, the challenger.")


def action_routes(views: Views) -> APIRouter:
    routes, served = APIRouter(), views.served

    def follow_champion(version: Version) -> Json:
        views.stream(version.asset).follow(served.registry.last_known(version.asset))
        return {"asset": version.asset, "version": version.number, "detector": version.detector}

    @routes.get("/fleet")
    def fleet() -> Json:
        """List each asset's state, worst first."""
        return views.fleet()

    @routes.get("/assets/{asset}/scores")
    def scores(asset: str, last: Duration | Literal["all"] = "1d") -> Json:
        """Get scores for a plot: at most 3,000 points, with times in milliseconds."""
        return views.scores(asset, None if last == "all" else min(microseconds(last), 1 << 60))

    @routes.get("/assets/{asset}/models")
    def models(asset: str) -> Json:
        return views.models(asset)

    @routes.post("/assets/{asset}/promote")
    def promote(asset: str, body: Promotion) -> Json:
        name, reason = views.stream(asset).paths.asset, body.reason or "it was promoted by hand"
        return follow_champion(promotion.promote(served.registry, name, body.version, reason))

    @routes.post("/assets/{asset}/rollback")
    def rollback(asset: str, body: Rollback) -> Json:
        name = views.stream(asset).paths.asset
        return follow_champion(promotion.rollback(served.registry, name, body.reason or "by hand"))

    @routes.get("/incidents")
    def incidents(asset: str | None = None, every: Annotated[bool, Query(alias="all")] = False) -> list[Json]:
        """List incidents, as `sensorgraph incidents --json` does."""
        found = (one for name in ([asset] if asset else served.assets) for one in views.incidents(name))
        return [for_user(one) for one in found if every or not one.verdict]

    @routes.get("/incidents/{incident}")
    def incident(incident: str) -> Json:
        """Get an incident with its `curves`, and the `similar` ones before it."""
        return views.details(views.stored(incident))

    @routes.post("/incidents/{incident}/verdict")
    def verdict(incident: str, body: Verdict) -> Json:
        return for_user(answer(views.ledger, served.root, views.stored(incident).id, body.verdict, body.note or None))

    return routes
