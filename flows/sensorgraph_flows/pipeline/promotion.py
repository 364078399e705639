"""Choose the best of a run's models, put it through the gate, and carry out the decision in the registry."""

from collections.abc import Iterator, Sequence
from functools import cache, partial

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.readings import Readings, in_time_order
from sensorgraph.core.storage import read_json
from sensorgraph.core.types import Json
from sensorgraph.evaluation.blindness import why_blind
from sensorgraph.evaluation.data import Candidate, Unseen
from sensorgraph.evaluation.settings import EvaluationSettings
from sensorgraph.incidents.review import Review
from sensorgraph.lifecycle.gate import Gate, Verdict, figures_of, merit, objections
from sensorgraph.lifecycle.incident_checks import Duties
from sensorgraph.lifecycle.settings import PromotionSettings
from sensorgraph.preparation.training_data import History
from sensorgraph.registry.promotion import apply_decision
from sensorgraph.registry.store import CHAMPION, Registry, Version
from sensorgraph.registry.tracking import register
from sensorgraph.scoring.model import Model
from sensorgraph.workspace.paths import Place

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
        # With no champion, a far better model is not passed over for one that is merely silent.
        sound = champion is not None and metrics["labels"] == "labelled" and not objections(metrics, budget, rules)
        return not _withdrawn(version), sound, merit(version.detector, metrics, rules)

    unseen = Unseen.load(places[0])
    seeing = _those_that_see(registry, sorted(entrants, key=rank, reverse=True), champion, unseen, evaluating)
    version, place, metrics = next(seeing)
    if champion is None:
        caveats = " and ".join(objections(metrics, budget, rules))
        is_best = all((other[rules.metric] or 0) <= (metrics[rules.metric] or 0) for *_, other in entrants)
        why = f"with the best {rules.metric}" if is_best else f"as no other clearly leads its {rules.metric}"
        reason = f"it is the first champion, {why} on {metrics['labels']} faults" + f", though {caveats}" * bool(
            caveats
        )
        return apply_decision(registry, version, None, Verdict("promoted", reason, figures_of(metrics, rules)))

    @cache
    def gate() -> Gate:
        trial = cache(partial(registry.trial_of, champion))
        return Gate(registry.load(champion), trial, unseen.recent, _duties(places[0], unseen), evaluating, rules)

    def challenge(version: Version, place: Place, is_heir: bool) -> tuple[Version, Verdict]:
        if version.number == champion.number:
            return version, Verdict("kept", "no new model does better than the champion")
        if version.digest == champion.digest:
            reason = f"it is the same model as {champion}, whose run was deleted"
            return apply_decision(registry, version, champion, Verdict("promoted", reason))
        if _withdrawn(version):
            return version, Verdict("refused", "it was rolled back, so only `sensorgraph promote` can restore it")
        return apply_decision(registry, version, champion, gate().judge(Candidate.load(place), is_heir))

    has_heir = any(other.detector == champion.detector != version.detector for other, *_ in entrants)
    outcome = challenge(version, place, is_heir=not has_heir)
    if has_heir and outcome[1].decision == "refused":  # the champion's own detector may still renew it
        heir = next((entrant for entrant in seeing if entrant[0].detector == champion.detector), None)
        if heir and heir[0].number != champion.number:
            return challenge(heir[0], heir[1], is_heir=True)
    return outcome


def _duties(place: Place, unseen: Unseen) -> Duties:
    if not (incidents := Review.load(place).incidents):
        return Duties()
    timed_test = [] if unseen.test is None or unseen.test.time is None else [unseen.test]
    return Duties(
        incidents, [in_time_order(rows) for rows in (Readings.load(place.ingested / "history.parquet"), *timed_test)]
    )


def _those_that_see(
    registry: Registry, ranked: list[Entrant], champion: Version | None, unseen: Unseen, evaluating: EvaluationSettings
) -> Iterator[Entrant]:
    """Silence looks like health, so a blind model is refused, and the run fails if there is no other."""
    refusals = []
    for entrant in ranked:
        version, place, metrics = entrant
        chosen_by_hand = version.detector == "random" or (champion and champion.number == version.number)
        proven = metrics["labels"] == "labelled" and (metrics["recall"] or 0) > CLEARLY_SEES
        reason = None if chosen_by_hand or proven else _why_blind(place, unseen, evaluating.seed)
        if reason is None:
            yield entrant
            continue
        if not _withdrawn(version) and version.tags.get("reason") != reason:
            registry.record(version, "refused", reason)
        refusals.append(f"{version} is not promoted: {reason}")
    if len(refusals) == len(ranked):
        raise SensorgraphError(
            f"{refusals[0]} To use it all the same, run `sensorgraph promote {ranked[0][0].number}`."
        )


def _why_blind(place: Place, unseen: Unseen, seed: int) -> str | None:
    """Of the model that would ship: the newest rows may be just what blinded it."""
    history = partial(History.load, place.prepared / "history.parquet")
    return why_blind(Model.load(place.artifacts / "model"), unseen.recent, history, seed)


def _withdrawn(version: Version) -> bool:
    return version.tags.get("decision") == "rolled back"
