"""The console's JSON routes: all that its pages show and do."""

from typing import Annotated, Literal

from fastapi import APIRouter, HTTPException, Query
from pydantic import BaseModel, ConfigDict, Field
from pydantic import Json as JsonText

from sensorgraph.core.settings import Duration
from sensorgraph.core.time import microseconds
from sensorgraph.core.types import Json
from sensorgraph.incidents.answers import answer, withdraw
from sensorgraph.incidents.incident import Scope
from sensorgraph.incidents.wording import for_user, silences_for_user
from sensorgraph.preparation.feedback import Answer
from sensorgraph.registry import promotion
from sensorgraph.registry.store import Version
from sensorgraph_flows.maintenance import declare
from sensorgraph_flows.service.views import Views

LONGEST_NOTE, LONGEST_REASON, LONGEST_TIME = 10_000, 1_000, 64


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Noted(Body):
    note: str | None = Field(None, max_length=LONGEST_NOTE)


class Verdict(Noted):
    verdict: Answer
    saw: JsonText[Scope] | None = Field(None, description="What the console's page showed. By default, what is stored.")


class Maintenance(Noted):
    start: str = Field(max_length=LONGEST_TIME)
    end: str = Field(max_length=LONGEST_TIME)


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
        return [for_user(one) for one in found if every or one.needs_answer]

    @routes.get("/incidents/{incident}")
    def incident(incident: str) -> Json:
        """Get an incident with its `curves`, and the `similar` ones before it."""
        return views.details(views.stored(incident))

    @routes.post("/incidents/{incident}/verdict")
    def verdict(incident: str, body: Verdict) -> Json:
        name = views.stored(incident).id
        return for_user(answer(views.ledger, served.root, name, body.verdict, body.note or None, body.saw))

    @routes.get("/assets/{asset}/silences")
    def silences(asset: str) -> list[Json]:
        """List the dismissals and the maintenance windows, as `sensorgraph silences --json` does."""
        return views.silences(asset)

    @routes.post("/assets/{asset}/maintenance")
    def maintenance(asset: str, body: Maintenance) -> Json:
        store, zone = views.stream(asset).store, served.settings[asset].read.timezone
        return silences_for_user([], [declare(views.ledger, store, zone, body.start, body.end, body.note or None)])[0]

    @routes.post("/assets/{asset}/silences/{name}/withdraw")
    def withdraw_silence(asset: str, name: str, body: Noted) -> list[Json]:
        """Take back a dismissal or a maintenance window, and list those that are left."""
        if all(one["id"] != name for one in views.silences(asset)):
            raise HTTPException(404, f"{asset} has no dismissal or maintenance window {name!r}.")
        withdraw(views.ledger, served.root, name, body.note or None)
        return views.silences(asset)

    return routes
