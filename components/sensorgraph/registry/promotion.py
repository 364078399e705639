"""Move the `champion` alias: by the gate, by hand, or back.

Every move leaves a record on the version.
"""

from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager, nullcontext

from filelock import FileLock

from sensorgraph.core.errors import Conflict, SensorgraphError
from sensorgraph.core.types import Json
from sensorgraph.lifecycle.gate import GateDecision
from sensorgraph.registry.store import CHALLENGER, CHAMPION, Registry, Version
from sensorgraph.workspace.paths import AssetPaths

CROWNED = ("promoted", "restored")
# a tag that tells a promotion which was killed half-way from an alias that a person moved back
CROWNING = "crowning"


def current_champion(registry: Registry, asset: str) -> Version | None:
    """Return the champion.

    An alias that was moved in MLflow is first put on record as a person's choice.
    """
    champion = registry.aliased(asset, CHAMPION)
    if champion is None or not champion.digest:
        return champion
    latest = max(registry.versions(asset), key=lambda version: _last_record(version, CROWNED))
    if (
        latest.number == champion.number
        or not _last_record(latest, CROWNED)
        or latest.tags.get(CROWNING)
    ):
        return champion
    registry.tag(champion, replaced=str(latest.number))
    registry.record(champion, "promoted", "its alias was set outside sensorgraph", by_hand=True)
    return registry.version(asset, champion.number)


def is_overruled(version: Version, champion: Version) -> bool:
    """Return whether a person has chosen the champion since the gate last judged a version."""
    crownings = [record for record in champion.records if record["decision"] in CROWNED]
    is_chosen = bool(crownings) and crownings[-1].get("by_hand", False)
    return is_chosen and "" < _last_record(version) < _last_record(champion, CROWNED)


def _last_record(version: Version, decisions: Collection[str] | None = None) -> str:
    """Return the name of a version's latest record, which sorts by time.

    It is empty if there is none.
    """
    records = version.named_records.items()
    return max(
        (name for name, record in records if not decisions or record["decision"] in decisions),
        default="",
    )


def decisions_on(versions: Sequence[Version]) -> list[Json]:
    """List every decision on some versions, oldest first.

    Each is `against` the champion of its time, if any.
    """
    named = [
        (name, version.number, record)
        for version in versions
        for name, record in version.named_records.items()
    ]
    decisions, champion = [], None
    for _, number, record in sorted(named, key=lambda entry: entry[:2]):
        decisions.append(record | {"version": number, "against": champion})
        champion = number if record["decision"] in CROWNED else champion
    return decisions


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
    version = (
        registry.aliased(asset, CHALLENGER) if number is None else registry.version(asset, number)
    )
    if version is None:
        raise SensorgraphError(
            f"{asset} has no challenger. Give a version from `sensorgraph models`."
        )
    with _one_at_a_time(registry, asset):
        champion = current_champion(registry, asset)
        if champion is None or champion.number != version.number:
            _make_champion(registry, version, champion, "promoted", reason, {"by_hand": True})
    return version


def rollback(registry: Registry, asset: str, reason: str, expected: int | None = None) -> Version:
    """Go back to the champion that this one replaced. Called again, it goes back further.

    Raises `Conflict` if that is not the `expected` version.
    """
    with _one_at_a_time(registry, asset):
        champion = current_champion(registry, asset)
        if expected is not None and champion and champion.tags.get("replaced") != str(expected):
            now = "already" if champion.number == expected else "now"
            raise Conflict(
                f"version {champion.number} is {now} the champion of {asset}, so nothing was "
                "changed."
            )
        return _go_back(registry, asset, champion, reason)


def _one_at_a_time(registry: Registry, asset: str) -> AbstractContextManager[object]:
    return (
        FileLock(AssetPaths(registry.root, asset).private("promotion.lock"))
        if registry.root
        else nullcontext()
    )


def _go_back(registry: Registry, asset: str, champion: Version | None, reason: str) -> Version:
    if champion is None or not champion.tags.get("replaced"):
        raise SensorgraphError(
            f"{asset} has no earlier champion. To choose a version, use `sensorgraph promote`."
        )
    earlier = next(
        (v for v in registry.versions(asset) if v.number == int(champion.tags["replaced"])), None
    )
    if earlier is None:
        raise SensorgraphError(
            f"{asset}: version {champion.tags['replaced']}, the champion before this one, is no "
            "longer registered. Choose another with `sensorgraph promote`; "
            "`retention.champions` sets how many are kept."
        )
    registry.fetch(earlier)  # before anything is recorded
    registry.record(champion, "rolled back", reason)
    _make_champion(registry, earlier, None, "restored", f"{champion} was rolled back: {reason}", {})
    return earlier


def _make_champion(
    registry: Registry,
    version: Version,
    replaced: Version | None,
    decision: str,
    reason: str,
    figures: Json,
) -> None:
    registry.fetch(version)  # never point the alias at files that do not load
    # The alias moves last, so an interruption leaves the old champion serving.
    registry.tag(version, **{CROWNING: "true"})
    registry.record(version, decision, reason, **figures)
    if replaced is not None:
        before = (
            replaced.tags.get("replaced", "")
            if replaced.digest == version.digest
            else str(replaced.number)
        )
        registry.tag(version, replaced=before)
    registry.set_alias(version, CHAMPION)
    registry.tag(version, **{CROWNING: ""})
    registry.cache_champion(version)
    if registry.aliases(version.asset).get(CHALLENGER) == version.number:
        registry.drop_alias(version.asset, CHALLENGER)
