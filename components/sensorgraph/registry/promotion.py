"""Move the `champion` alias: by the gate, by hand, or back. Every move leaves a record on the version."""

from collections.abc import Sequence

from sensorgraph.errors import SensorgraphError
from sensorgraph.evaluation.blindness import why_blind
from sensorgraph.evaluation.settings import EvaluationSettings
from sensorgraph.evaluation.unseen import Unseen
from sensorgraph.preparation.history import History
from sensorgraph.registry.gate import Verdict, compare, figures_of, objections
from sensorgraph.registry.settings import PromotionSettings
from sensorgraph.registry.store import CHALLENGER, CHAMPION, Registry, Version
from sensorgraph.registry.tracking import register
from sensorgraph.scoring.model import Model
from sensorgraph.workspace.paths import Place
from sensorgraph.workspace.storage import Json, read_json

Entrant = tuple[Version, Place, Json]  # with its metrics on the rows that models are compared on

CLEARLY_SEES = 0.25  # of the rows of real faults; such a model needs no injected ones


def decide(
    registry: Registry, places: Sequence[Place], rules: PromotionSettings, budget: float, evaluating: EvaluationSettings
) -> tuple[Version, Verdict]:
    """Put the best of an asset's new models through the gate."""
    champion = registry.aliased(places[0].asset, CHAMPION)
    # Registering again costs nothing, and fills a registry that a fresh clone lacks.
    entrants = [(register(registry, place), place, read_json(place.artifacts / "selection.json")) for place in places]
    entrants = [entrant for entrant in entrants if entrant[0].detector != "random"] or entrants

    def rank(entrant: Entrant) -> tuple[bool, bool, float]:
        version, _, metrics = entrant
        sound = not objections(metrics, budget, rules)
        # With no champion, a far better model is not passed over for one that is merely silent.
        return not _withdrawn(version), sound and champion is not None, metrics[rules.metric] or 0.0

    ranked = sorted(entrants, key=rank, reverse=True)
    version, place, metrics = _first_that_sees(registry, ranked, champion, evaluating)
    if champion is None:
        caveats = " and ".join(objections(metrics, budget, rules))
        reason = f"it is the first champion, with the best {rules.metric} on {metrics['labels']} faults"
        verdict = Verdict("promoted", reason + (f", though {caveats}" if caveats else ""), figures_of(metrics, rules))
    elif version.number == champion.number:
        return version, Verdict("kept", "no new model does better than the champion")
    elif _withdrawn(version):
        return version, Verdict("refused", "it was rolled back, so only `sensorgraph promote` can restore it")
    else:
        challenger = Model.load(place.artifacts / "model")
        verdict = compare(challenger, registry.load(champion), Unseen.load(place).recent, evaluating, rules)

    if verdict.decision == "promoted":
        _crown(registry, version, champion, "promoted", verdict.reason, verdict.figures)
    else:
        registry.record(version, verdict.decision, verdict.reason, **verdict.figures)
        if verdict.decision == "waiting":
            registry.set_alias(version, CHALLENGER)
    return version, verdict


def _first_that_sees(
    registry: Registry, ranked: list[Entrant], champion: Version | None, evaluating: EvaluationSettings
) -> Entrant:
    """Silence looks like health, so a blind model is refused, and the run fails if there is no other."""
    refusals = []
    for entrant in ranked:
        version, place, metrics = entrant
        chosen_by_hand = version.detector == "random" or (champion and champion.number == version.number)
        proven = metrics["labels"] == "labelled" and (metrics["recall"] or 0) > CLEARLY_SEES
        if chosen_by_hand or proven:
            return entrant
        model, history = Model.load(place.artifacts / "model"), History.load(place.prepared / "history.parquet")
        reason = why_blind(model, Unseen.load(place).recent, history, evaluating.seed)
        if reason is None:
            return entrant
        if not _withdrawn(version) and version.tags.get("reason") != reason:
            registry.record(version, "refused", reason)
        refusals.append(f"{version} is not promoted: {reason}")
    number = ranked[0][0].number
    raise SensorgraphError(f"{refusals[0]} To use it all the same, run `sensorgraph promote {number}`.")


def _withdrawn(version: Version) -> bool:
    return version.tags.get("decision") == "rolled back"


def promote(registry: Registry, asset: str, number: int | None, reason: str) -> Version:
    version = registry.aliased(asset, CHALLENGER) if number is None else registry.version(asset, number)
    if version is None:
        raise SensorgraphError(f"{asset} has no challenger. Give a version from `sensorgraph models`.")
    champion = registry.aliased(asset, CHAMPION)
    if champion is None or champion.number != version.number:
        _crown(registry, version, champion, "promoted", reason, {})
    return version


def rollback(registry: Registry, asset: str, reason: str) -> Version:
    """Back to the champion that this one replaced. Again, and it goes back further."""
    champion = registry.aliased(asset, CHAMPION)
    if champion is None or not champion.tags.get("replaced"):
        raise SensorgraphError(f"{asset} has no earlier champion. To choose a version, use `sensorgraph promote`.")
    earlier = registry.version(asset, int(champion.tags["replaced"]))
    registry.record(champion, "rolled back", reason)
    _crown(registry, earlier, None, "restored", f"{champion} was rolled back: {reason}", {})
    return earlier


def _crown(
    registry: Registry, version: Version, replaced: Version | None, decision: str, reason: str, figures: Json
) -> None:
    registry.fetch(version)  # never point the alias at files that do not load
    # The alias moves last, so an interruption leaves the old champion serving.
    registry.record(version, decision, reason, **figures)
    if replaced is not None:
        registry.tag(version, replaced=str(replaced.number))
    registry.set_alias(version, CHAMPION)
    registry.keep_copy(version)
    if registry.aliases(version.asset).get(CHALLENGER) == version.number:
        registry.drop_alias(version.asset, CHALLENGER)
