"""An asset's versions, the challenger beside the champion, and every decision."""

import re
from collections.abc import Mapping, Sequence

from sensorgraph.core.text.local_time import when
from sensorgraph.core.types import Json
from sensorgraph.incidents.incident import Incident
from sensorgraph.incidents.wording import summary
from sensorgraph.lifecycle.settings import METRIC_NAMES
from sensorgraph.migrations.registry import in_current_wording
from sensorgraph.registry.promotion import decisions_on
from sensorgraph.registry.store import CHALLENGER, CHAMPION
from sensorgraph_flows.service.served_assets import ServedAssets

INCIDENT = re.compile(r'"[^"]*" \(([0-9a-f]{8})\)')  # its title and its id, in a reason


def models(served: ServedAssets, asset: str) -> Json:
    registry, name = served.registry, served.stream(asset).paths.asset
    aliases, kept, dropped = registry.with_timeout(
        lambda: (registry.aliases(name), registry.versions(name), registry.dropped_versions(name))
    )
    champion = next((version for version in kept if version.number == aliases.get(CHAMPION)), None)
    replaced = champion and champion.tags.get("replaced")
    decisions = decisions_on([*kept, *dropped])
    reasons = [in_current_wording(decision["reason"], METRIC_NAMES) for decision in decisions]
    names = {name for reason in reasons for name in INCIDENT.findall(reason)}
    incidents = {one.id: one for one in served.ledger.named(names)} if names else {}
    zone = served.zone(asset)
    decisions = [
        decision | {"in_words": _in_words(decision, reason, incidents, zone)}
        for decision, reason in zip(decisions, reasons)
    ]
    return {
        "champion": champion and champion.number,
        "why": champion and champion.promotion_reason,
        "rollback_to": next(
            (version.number for version in kept if str(version.number) == replaced), None
        ),
        "versions": [version.to_json(aliases) for version in kept],
        "decisions": decisions[::-1],
        "contest": _contest(decisions, aliases.get(CHALLENGER)),
    }


def _contest(decisions: Sequence[Json], challenger: int | None) -> Json | None:
    """Return the last decision that has figures: on the version that waits, or else on any."""
    measured = [one for one in decisions if one.get("metric")]
    chosen = [one for one in measured if one["version"] == challenger] or measured
    return (
        chosen[-1] | {"metric_name": METRIC_NAMES.get(chosen[-1]["metric"], chosen[-1]["metric"])}
        if chosen
        else None
    )


def _in_words(
    decision: Json, reason: str, incidents: Mapping[str, Incident], zone: str
) -> list[Json]:
    """Split a decision's reason into parts of `text`.

    A part that names an incident has its summary, and its `id`.
    """
    parts: list[Json] = []
    done = 0
    # the gate wrote it, and another may be the champion by now
    if decision.get("metric") and decision["against"]:
        reason = re.sub(r"\bthe champion\b", f"version {decision['against']}", reason)
    for found in INCIDENT.finditer(reason):
        if incident := incidents.get(found[1]):
            text = f"{summary(incident)}, on {when(incident.start, zone)}"
            parts += [
                {"text": reason[done : found.start()]},
                {"text": text, "id": incident.id},
            ]
            done = found.end()
    return [*parts, {"text": reason[done:].removesuffix(".") + "."}]
