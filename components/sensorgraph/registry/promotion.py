"""Move the `champion` alias: by the gate, by hand, or back. Every move leaves a record on the version."""

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.types import Json
from sensorgraph.lifecycle.gate import GateDecision
from sensorgraph.registry.store import CHALLENGER, CHAMPION, Registry, Version


def apply_decision(
    registry: Registry, version: Version, champion: Version | None, decision: GateDecision
) -> tuple[Version, GateDecision]:
    if decision.outcome == "promoted":
        _make_champion(registry, version, champion, "promoted", decision.reason, decision.figures)
    else:
        registry.record(version, decision.outcome, decision.reason, **decision.figures)
        if decision.outcome == "waiting":
            registry.set_alias(version, CHALLENGER)
    return version, decision


def promote(registry: Registry, asset: str, number: int | None, reason: str) -> Version:
    version = registry.aliased(asset, CHALLENGER) if number is None else registry.version(asset, number)
    if version is None:
        raise SensorgraphError(f"{asset} has no challenger. Give a version from `sensorgraph models`.")
    champion = registry.aliased(asset, CHAMPION)
    if champion is None or champion.number != version.number:
        _make_champion(registry, version, champion, "promoted", reason, {})
    return version


def rollback(registry: Registry, asset: str, reason: str) -> Version:
    """Go back to the champion that this one replaced. Called again, it goes back further."""
    champion = registry.aliased(asset, CHAMPION)
    if champion is None or not champion.tags.get("replaced"):
        raise SensorgraphError(f"{asset} has no earlier champion. To choose a version, use `sensorgraph promote`.")
    earlier = next((v for v in registry.versions(asset) if v.number == int(champion.tags["replaced"])), None)
    if earlier is None:
        raise SensorgraphError(
            f"{asset}: version {champion.tags['replaced']}, the champion before this one, is no longer registered. "
            "Choose another with `sensorgraph promote`; `retention.champions` sets how many are kept."
        )
    registry.fetch(earlier)  # before anything is recorded
    registry.record(champion, "rolled back", reason)
    _make_champion(registry, earlier, None, "restored", f"{champion} was rolled back: {reason}", {})
    return earlier


def _make_champion(
    registry: Registry, version: Version, replaced: Version | None, decision: str, reason: str, figures: Json
) -> None:
    registry.fetch(version)  # never point the alias at files that do not load
    # The alias moves last, so an interruption leaves the old champion serving.
    registry.record(version, decision, reason, **figures)
    if replaced is not None:
        before = replaced.tags.get("replaced", "") if replaced.digest == version.digest else str(replaced.number)
        registry.tag(version, replaced=before)
    registry.set_alias(version, CHAMPION)
    registry.cache_champion(version)
    if registry.aliases(version.asset).get(CHALLENGER) == version.number:
        registry.drop_alias(version.asset, CHALLENGER)
