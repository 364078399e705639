"""Choose the best of a run's models, put it through the gate, and carry out the decision in the registry."""

from collections.abc import Iterator, Sequence
from functools import cache, partial

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.readings import Readings, in_time_order
from sensorgraph.core.storage import read_json
from sensorgraph.core.types import Json
from sensorgraph.evaluation.blindness import why_blind
from sensorgraph.evaluation.data import Candidate, EvaluationData
from sensorgraph.evaluation.settings import EvaluationSettings
from sensorgraph.incidents.review import Review
from sensorgraph.lifecycle.gate import Gate, GateDecision, figures_of, merit, objections
from sensorgraph.lifecycle.incident_checks import IncidentChecks
from sensorgraph.lifecycle.settings import PromotionSettings
from sensorgraph.preparation.training_data import TrainingData
from sensorgraph.registry.promotion import apply_decision
from sensorgraph.registry.store import CHAMPION, Registry, Version
from sensorgraph.registry.tracking import register
from sensorgraph.scoring.model import Model
from sensorgraph.workspace.paths import AssetPaths

Challenger = tuple[Version, AssetPaths, Json]  # with its metrics on the rows that models are compared on
CLEARLY_SEES = 0.25  # of the rows of real faults; such a model needs no injected ones


def decide(
    registry: Registry,
    all_paths: Sequence[AssetPaths],
    rules: PromotionSettings,
    budget: float,
    evaluating: EvaluationSettings,
) -> tuple[Version, GateDecision]:
    """Put the best of an asset's new models through the gate."""
    champion = registry.aliased(all_paths[0].asset, CHAMPION)
    # Registering again costs nothing, and fills a registry that a fresh clone lacks.
    challengers = [
        (register(registry, paths), paths, read_json(paths.artifacts / "selection.json")) for paths in all_paths
    ]
    challengers = [challenger for challenger in challengers if challenger[0].detector != "random"] or challengers

    def rank(challenger: Challenger) -> tuple[bool, bool, float]:
        version, _, metrics = challenger
        # With no champion, a far better model is not passed over for one that is merely silent.
        sound = champion is not None and metrics["labels"] == "labelled" and not objections(metrics, budget, rules)
        return not _withdrawn(version), sound, merit(version.detector, metrics, rules)

    eval_data = EvaluationData.load(all_paths[0])
    seeing = _not_blind(registry, sorted(challengers, key=rank, reverse=True), champion, eval_data, evaluating)
    version, paths, metrics = next(seeing)
    if champion is None:
        caveats = " and ".join(objections(metrics, budget, rules))
        is_best = all((other[rules.metric] or 0) <= (metrics[rules.metric] or 0) for *_, other in challengers)
        why = f"with the best {rules.metric}" if is_best else f"as no other clearly leads its {rules.metric}"
        reason = f"it is the first champion, {why} on {metrics['labels']} faults" + f", though {caveats}" * bool(
            caveats
        )
        return apply_decision(registry, version, None, GateDecision("promoted", reason, figures_of(metrics, rules)))

    @cache
    def gate() -> Gate:
        trial = cache(partial(registry.trial_of, champion))
        return Gate(
            registry.load(champion),
            trial,
            eval_data.recent,
            _incident_checks(all_paths[0], eval_data),
            evaluating,
            rules,
        )

    def challenge(version: Version, paths: AssetPaths, is_successor: bool) -> tuple[Version, GateDecision]:
        if version.number == champion.number:
            return version, GateDecision("kept", "no new model does better than the champion")
        if version.digest == champion.digest:
            reason = f"it is the same model as {champion}, whose run was deleted"
            return apply_decision(registry, version, champion, GateDecision("promoted", reason))
        if _withdrawn(version):
            return version, GateDecision("refused", "it was rolled back, so only `sensorgraph promote` can restore it")
        return apply_decision(registry, version, champion, gate().judge(Candidate.load(paths), is_successor))

    has_successor = any(other.detector == champion.detector != version.detector for other, *_ in challengers)
    outcome = challenge(version, paths, is_successor=not has_successor)
    if has_successor and outcome[1].outcome == "refused":  # the champion's own detector may still renew it
        successor = next((challenger for challenger in seeing if challenger[0].detector == champion.detector), None)
        if successor and successor[0].number != champion.number:
            return challenge(successor[0], successor[1], is_successor=True)
    return outcome


def _incident_checks(paths: AssetPaths, eval_data: EvaluationData) -> IncidentChecks:
    if not (incidents := Review.load(paths).incidents):
        return IncidentChecks()
    timed_test = [] if eval_data.test is None or eval_data.test.time is None else [eval_data.test]
    return IncidentChecks(
        incidents, [in_time_order(rows) for rows in (Readings.load(paths.ingested / "history.parquet"), *timed_test)]
    )


def _not_blind(
    registry: Registry,
    ranked: list[Challenger],
    champion: Version | None,
    eval_data: EvaluationData,
    evaluating: EvaluationSettings,
) -> Iterator[Challenger]:
    """Yield the challengers that can see a fault.

    Silence looks like health, so a blind model is refused, and the run fails if there is no other.
    """
    refusals = []
    for challenger in ranked:
        version, paths, metrics = challenger
        chosen_by_hand = version.detector == "random" or (champion and champion.number == version.number)
        proven = metrics["labels"] == "labelled" and (metrics["recall"] or 0) > CLEARLY_SEES
        reason = None if chosen_by_hand or proven else _why_blind(paths, eval_data, evaluating.seed)
        if reason is None:
            yield challenger
            continue
        if not _withdrawn(version) and version.tags.get("reason") != reason:
            registry.record(version, "refused", reason)
        refusals.append(f"{version} is not promoted: {reason}")
    if len(refusals) == len(ranked):
        raise SensorgraphError(
            f"{refusals[0]} To use it all the same, run `sensorgraph promote {ranked[0][0].number}`."
        )


def _why_blind(paths: AssetPaths, eval_data: EvaluationData, seed: int) -> str | None:
    """Say why the model that would ship is blind, if it is. The newest rows may be just what blinded it."""
    history = partial(TrainingData.load, paths.prepared / "history.parquet")
    return why_blind(Model.load(paths.artifacts / "model"), eval_data.recent, history, seed)


def _withdrawn(version: Version) -> bool:
    return version.tags.get("decision") == "rolled back"
