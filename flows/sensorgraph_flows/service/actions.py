"""The JSON routes that change something: answers, silences and the champion."""

from fastapi import APIRouter, HTTPException
from pydantic import BaseModel, ConfigDict, Field
from pydantic import Json as JsonText

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.types import Json
from sensorgraph.incidents.answers import answer, withdraw
from sensorgraph.incidents.incident import Scope
from sensorgraph.incidents.seen import Seen
from sensorgraph.incidents.wording import for_user, silences_for_user
from sensorgraph.registry import promotion
from sensorgraph.registry.store import Version
from sensorgraph.signals.learned_verdicts import Answer
from sensorgraph_flows.maintenance import declare
from sensorgraph_flows.service.served_assets import ServedAssets
from sensorgraph_flows.service.views.incidents import all_silences, stored
from sensorgraph_flows.service.views.periods import LONGEST_TIME

LONGEST_NOTE, LONGEST_REASON, MOST_AT_ONCE = 10_000, 1_000, 1_000


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Noted(Body):
    note: str | None = Field(None, max_length=LONGEST_NOTE)


class Shown(Body):
    saw: JsonText[Scope] | None = Field(
        None, description="What the console's page showed. By default, what is stored."
    )
    answers: int | None = Field(
        None, ge=0, description="How many it showed. If there are more by now, it gives 409."
    )


class Verdict(Noted, Shown):
    verdict: Answer


class ShownIncident(Shown):
    id: str


class Verdicts(Noted):
    verdict: Answer
    incidents: list[ShownIncident] = Field(min_length=1, max_length=MOST_AT_ONCE)


class Maintenance(Noted):
    start: str = Field(max_length=LONGEST_TIME)
    end: str = Field(max_length=LONGEST_TIME)
    zone: str | None = Field(
        None, max_length=LONGEST_TIME, description="By default, `read.timezone`."
    )


class Reasoned(Body):
    reason: str | None = Field(None, max_length=LONGEST_REASON)


class Promotion(Reasoned):
    version: int | None = Field(None, ge=1, lt=1 << 31, description="By default, the challenger.")


class Rollback(Reasoned):
    version: int | None = Field(
        None, ge=1, lt=1 << 31, description="If it would lead to another, it gives 409."
    )


def action_routes(served: ServedAssets) -> APIRouter:
    routes = APIRouter()

    def follow_champion(version: Version) -> Json:
        try:
            served.stream(version.asset).follow(served.registry.last_known(version.asset))
        except SensorgraphError as error:
            # the alias has moved all the same, and the next round tries again
            served.stream_problems[version.asset] = str(error)
        return {"asset": version.asset, "version": version.number, "detector": version.detector}

    def answered(seen: list[Seen], body: Verdict | Verdicts) -> list[Json]:
        known = {
            one.id
            for one in served.ledger.named([one.id for one in seen])
            if served.has(str(one.asset))
        }
        for name in {one.id for one in seen} - known:
            stored(served, name)
        return list(
            map(for_user, answer(served.ledger, served.root, seen, body.verdict, body.note or None))
        )

    @routes.post("/assets/{asset}/promote")
    def promote(asset: str, body: Promotion) -> Json:
        name, reason = served.stream(asset).paths.asset, body.reason or "it was promoted by hand"
        return follow_champion(promotion.promote(served.registry, name, body.version, reason))

    @routes.post("/assets/{asset}/rollback")
    def rollback(asset: str, body: Rollback) -> Json:
        name = served.stream(asset).paths.asset
        return follow_champion(
            promotion.rollback(served.registry, name, body.reason or "by hand", body.version)
        )

    @routes.post("/incidents/verdict")
    def verdicts(body: Verdicts) -> list[Json]:
        """Give several incidents the same answer: all of them, or none."""
        return answered([Seen(one.id, one.saw, one.answers) for one in body.incidents], body)

    @routes.post("/incidents/{incident}/verdict")
    def verdict(incident: str, body: Verdict) -> Json:
        return answered([Seen(incident, body.saw, body.answers)], body)[0]

    @routes.post("/assets/{asset}/maintenance")
    def maintenance(asset: str, body: Maintenance) -> Json:
        store, zone = served.stream(asset).store, body.zone or served.settings[asset].read.timezone
        return silences_for_user(
            [], [declare(served.ledger, store, zone, body.start, body.end, body.note or None)]
        )[0]

    @routes.post("/assets/{asset}/silences/{name}/withdraw")
    def withdraw_silence(asset: str, name: str, body: Noted) -> list[Json]:
        """Take back a dismissal or a maintenance window, and list those that are left."""
        if all(one["id"] != name for one in all_silences(served, asset)):
            raise HTTPException(404, f"{asset} has no dismissal or maintenance window {name!r}.")
        withdraw(served.ledger, served.root, name, body.note or None)
        return all_silences(served, asset)

    return routes
