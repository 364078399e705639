"""Put a run's models through the gate, and carry out its decision in the registry."""

from collections.abc import Sequence
from functools import cache, partial

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.readings import Readings, in_time_order
from sensorgraph.core.storage import read_json
from sensorgraph.core.types import Json
from sensorgraph.evaluation.data import Candidate, EvaluationData
from sensorgraph.evaluation.settings import EvaluationSettings
from sensorgraph.incidents.review import Review
from sensorgraph.lifecycle.choice import Choice, Defender, Entrant, choose
from sensorgraph.lifecycle.gate import Gate, GateDecision
from sensorgraph.lifecycle.incident_checks import IncidentChecks
from sensorgraph.lifecycle.settings import PromotionSettings
from sensorgraph.params import AssetSettings
from sensorgraph.registry.promotion import apply_decision, current_champion, is_overruled
from sensorgraph.registry.store import CHAMPION, Registry, Version
from sensorgraph.registry.tracking import register, registered
from sensorgraph.report.asset import detector_table
from sensorgraph.training_data.training_data import TrainingData
from sensorgraph.workspace.paths import AssetPaths


def decide(
    registry: Registry,
    all_paths: Sequence[AssetPaths],
    rules: PromotionSettings,
    budget: float,
    evaluating: EvaluationSettings,
) -> tuple[Version, GateDecision]:
    """Put the best of an asset's new models through the gate.

    The run fails if every one is blind.
    """
    champion = current_champion(registry, all_paths[0].asset)
    # Registering again costs nothing, and fills a registry that a fresh clone lacks.
    added = [(register(registry, paths), paths) for paths in all_paths]
    versions = {_entrant(version, paths, champion): version for version, paths in added}
    choice = _choice(registry, all_paths[0], list(versions), champion, rules, budget, evaluating)
    for entrant, reason in choice.blind:
        if not entrant.is_withdrawn and versions[entrant].tags.get("reason") != reason:
            registry.record(versions[entrant], "refused", reason)
    if not choice.decisions:
        version, reason = versions[choice.blind[0][0]], choice.blind[0][1]
        raise SensorgraphError(
            f"{version} is not promoted: {reason} To use it all the same, run `sensorgraph "
            f"promote {version.number}`."
        )
    for entrant, decision in choice.decisions:
        if decision is not entrant.settled or decision.outcome == "promoted":
            apply_decision(registry, versions[entrant], champion, decision)
    return versions[entrant], decision


def preview(registry: Registry, all_paths: Sequence[AssetPaths], settings: AssetSettings) -> Json:
    """Say what the gate would decide on an asset's new models, and change nothing."""
    champion, budget = registry.aliased(all_paths[0].asset, CHAMPION), settings.calibration.budget
    entrants = [_entrant(registered(registry, paths), paths, champion) for paths in all_paths]
    choice = _choice(
        registry, all_paths[0], entrants, champion, settings.promotion, budget, settings.evaluation
    )
    blind = [
        (entrant, GateDecision("refused", reason.rstrip("."))) for entrant, reason in choice.blind
    ]
    metrics = read_json(all_paths[0].artifacts / "metrics.json")
    return {
        "champion": champion and str(champion),
        "decisions": [
            {"detector": one.detector, **vars(decision)}
            for one, decision in [*blind, *choice.decisions]
        ],
        "detectors": detector_table(all_paths),
        "labels": metrics["labels"],
        "simulated": metrics["simulated"],
    }


def _choice(
    registry: Registry,
    paths: AssetPaths,
    entrants: Sequence[Entrant],
    champion: Version | None,
    rules: PromotionSettings,
    budget: float,
    evaluating: EvaluationSettings,
) -> Choice:
    eval_data = EvaluationData.load(paths)

    @cache
    def gate() -> Gate:
        assert champion is not None
        trial = cache(partial(registry.trial_of, champion))
        checks = _incident_checks(paths, eval_data)
        return Gate(registry.load(champion), trial, eval_data.recent, checks, evaluating, rules)

    defender = Defender(champion.detector, gate) if champion else None
    return choose(entrants, defender, eval_data.recent, rules, budget, evaluating.seed)


def _entrant(version: Version | None, paths: AssetPaths, champion: Version | None) -> Entrant:
    return Entrant(
        paths.detector,
        read_json(paths.artifacts / "selection.json"),
        cache(partial(Candidate.load, paths)),
        partial(TrainingData.load, paths.prepared / "history.parquet"),
        _without_contest(version, champion) if version and champion else None,
        version is not None and _is_rolled_back(version),
    )


def _without_contest(version: Version, champion: Version) -> GateDecision | None:
    if version.number == champion.number:
        return GateDecision("kept", "no new model does better than the champion")
    if version.digest == champion.digest:
        return GateDecision(
            "promoted", f"it is the same model as {champion}, whose run was deleted"
        )
    if _is_rolled_back(version):
        return GateDecision(
            "refused", "it was rolled back, so only `sensorgraph promote` can restore it"
        )
    if is_overruled(version, champion):
        return GateDecision("refused", f"a person has chosen {champion} since it was judged")
    return None


def _is_rolled_back(version: Version) -> bool:
    return version.tags.get("decision") == "rolled back"


def _incident_checks(paths: AssetPaths, eval_data: EvaluationData) -> IncidentChecks:
    review = Review.load(paths)
    if not review.incidents:
        return IncidentChecks(windows=review.maintenance)
    timed_test = [] if eval_data.test is None or eval_data.test.time is None else [eval_data.test]
    rows = [
        in_time_order(rows)
        for rows in (Readings.load(paths.ingested / "history.parquet"), *timed_test)
    ]
    return IncidentChecks(review.incidents, rows, review.maintenance)
