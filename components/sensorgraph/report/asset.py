"""The report that a run writes for an asset: its champion at work on the evaluation data."""

from collections.abc import Sequence

from sensorgraph.errors import SensorgraphError
from sensorgraph.evaluation.assessment import assess
from sensorgraph.evaluation.unseen import Unseen
from sensorgraph.params import AssetSettings
from sensorgraph.preparation.kinds.signals import Signals
from sensorgraph.preparation.screening.findings import Finding, in_a_sentence
from sensorgraph.reading.readings import Readings
from sensorgraph.registry.gate import Verdict
from sensorgraph.registry.store import CHAMPION, Registry, Version
from sensorgraph.report.page import write_page
from sensorgraph.scoring.model import Model
from sensorgraph.validation.grades import inspect
from sensorgraph.workspace.paths import Place
from sensorgraph.workspace.storage import MODEL_FORMAT, Json, read_json

COLUMNS = {
    "auc_pr": "AUC-PR",
    "vus_pr": "VUS-PR",
    "f1": "F1",
    "pa_f1": "PA-F1",
    "event_recall": "events found",
    "false_alarm_rate": "false alarms",
}


def detector_table(places: Sequence[Place]) -> list[Json]:
    """Best first, and always with `random`."""
    metrics = {place.detector: read_json(place.artifacts / "metrics.json") for place in places}
    rows = [{"detector": name} | {column: found[column] for column in COLUMNS} for name, found in metrics.items()]
    if "random" not in metrics:
        rows.append(
            {"detector": "random"} | {column: metrics[places[0].detector][f"random_{column}"] for column in COLUMNS}
        )
    return sorted(rows, key=lambda row: (row["detector"] == "random", -(row["auc_pr"] or 0)))


def write_report(
    registry: Registry, places: Sequence[Place], settings: AssetSettings, entrant: Version, verdict: Verdict
) -> Json:
    """Returns the summary that heads it."""
    place, unseen = Place(places[0].root, places[0].asset), Unseen.load(places[0])
    champion = registry.aliased(place.asset, CHAMPION)
    assert champion is not None
    model, notice = registry.load(champion), None
    try:
        judged = assess(model, unseen.judged, settings.evaluation)
        shown = unseen.pictured(model, judged)
    except SensorgraphError as error:
        notice, model = (
            f"The champion cannot score this data, so the page shows {entrant}. {error}",
            registry.load(entrant),
        )
        judged = assess(model, unseen.recent, settings.evaluation)
        shown = judged.scores, judged.events
    crowned = [record for record in champion.records if record["decision"] in ("promoted", "restored")]
    review, validation = read_json(place.review), read_json(place.validation)
    signals = Signals.from_json(read_json(place.prepared / "preparation.json", MODEL_FORMAT))
    findings = [Finding.from_json(found) for found in read_json(place.prepared / "screening.json")["findings"]]
    summary = {
        "asset": place.asset,
        "champion": {"version": champion.number, "detector": champion.detector},
        "why": crowned[-1]["reason"] if crowned else "its alias was set outside sensorgraph",
        "entrant": {"version": entrant.number, "detector": entrant.detector},
        "decision": verdict.decision,
        "reason": verdict.reason,
        "false_alarm_rate": judged.metrics["false_alarm_rate"],
        "settled_false_alarm_rate": judged.metrics["settled_false_alarm_rate"],
        "event_recall": judged.metrics["event_recall"],
        "budget": model.calibration.budget,
        "labels": judged.metrics["labels"],
        "simulated": settings.simulate is not None,
        "detectors": detector_table(places),
        "warnings": validation["warnings"],
        "drift": {name: size for name, size in review["drift"].items() if size > settings.retraining.drift_limit},
        "alarm_periods": len(review["alarms"]),
        "set_aside": in_a_sentence(findings) if findings else None,
        "kinds": {sensor: remarks[0] for sensor in signals.sensors if (remarks := signals.describe(sensor))},
    }
    write_page(
        place.report,
        place.asset,
        *shown,
        model.graph,
        summary=summary,
        notice=notice,
        injected=shown[0] is judged.scores and judged.metrics["labels"] == "injected",
        columns=COLUMNS,
        changes=_changes(registry, champion, entrant, model),
        quality=inspect(Readings.load(place.ingested / "history.parquet"), signals, findings),
    )
    with registry.client() as client:
        client.log_artifact(entrant.run_id, str(place.report))
    return summary


def _changes(registry: Registry, champion: Version, entrant: Version, model: Model) -> Json | None:
    """From the champion to its challenger, or else from the champion's predecessor."""
    if entrant.number != champion.number:
        return {"before": champion, "after": entrant, **registry.load(entrant).graph.changes_since(model.graph)}
    if replaced := champion.tags.get("replaced"):
        earlier = registry.version(champion.asset, int(replaced))
        return {"before": earlier, "after": champion, **model.graph.changes_since(registry.load(earlier).graph)}
    return None
