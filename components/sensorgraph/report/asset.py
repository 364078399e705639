"""The report that a run writes for an asset: its incidents, its champion at work, and how well that does."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.readings import Readings, in_time_order
from sensorgraph.core.storage import MODEL_FORMAT, read_json
from sensorgraph.core.types import Json
from sensorgraph.evaluation.assessment import assess, has_faults
from sensorgraph.evaluation.data import Unseen
from sensorgraph.incidents.ledger import TEST_DATA, Ledger
from sensorgraph.incidents.review import Review
from sensorgraph.incidents.wording import state_of
from sensorgraph.lifecycle.gate import Verdict
from sensorgraph.lifecycle.recorder import Follower
from sensorgraph.params import AssetSettings
from sensorgraph.preparation.kinds.signals import Signals
from sensorgraph.preparation.screening.findings import Finding, in_a_sentence
from sensorgraph.registry.store import CHAMPION, Registry, Version
from sensorgraph.report.incidents import of_the_ledger
from sensorgraph.report.page import write_page
from sensorgraph.scoring.model import Model, Watched
from sensorgraph.validation.grades import inspect
from sensorgraph.workspace.paths import Place

PICTURED_DAYS, PICTURED_ROWS = 14, 50_000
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
    registry: Registry,
    places: Sequence[Place],
    settings: AssetSettings,
    entrant: Version,
    verdict: Verdict,
    of_the_test: Watched | None = None,
) -> Json:
    """Returns the summary that heads it. `of_the_test` saves the champion scoring the test data again."""
    place, unseen = Place(places[0].root, places[0].asset), Unseen.load(places[0])
    champion = registry.aliased(place.asset, CHAMPION)
    assert champion is not None
    history = in_time_order(Readings.load(place.ingested / "history.parquet"))
    follower = Follower(Ledger.of(place.root), place.asset)
    model, notice = registry.load(champion), None
    try:
        shown = _pictured(model, history, unseen.test, follower, of_the_test)
    except SensorgraphError as error:
        model, notice = (
            registry.load(entrant),
            f"The champion cannot score this data, so the page shows {entrant}. {error}",
        )
        shown = _pictured(model, history, unseen.test, follower)
    tested, metrics = _evaluation(places, model, champion, entrant, unseen, settings, stands_in=bool(notice))
    review, validation = Review.load(place), read_json(place.validation)
    signals = Signals.from_json(read_json(place.prepared / "preparation.json", MODEL_FORMAT))
    findings = [Finding.from_json(found) for found in read_json(place.prepared / "screening.json")["findings"]]
    incidents = follower.ledger.incidents(place.asset)
    sources: list[tuple[str | None, Readings]] = [(None, history)]
    if unseen.test is not None:
        sources += [
            (recording, in_time_order(unseen.test))
            for recording in (TEST_DATA, *[None] * (unseen.test.time is not None))
        ]
    summary = {
        "asset": place.asset,
        "model_name": champion.name,
        "champion": {"version": champion.number, "detector": champion.detector},
        "why": champion.why_crowned,
        "entrant": {"version": entrant.number, "detector": entrant.detector},
        "decision": verdict.decision,
        "reason": verdict.reason,
        "false_alarm_rate": metrics["false_alarm_rate"],
        "settled_false_alarm_rate": metrics["settled_false_alarm_rate"],
        "event_recall": metrics["event_recall"],
        "budget": model.calibration.budget,
        "budget_doubt": model.bar.doubt() if model.calibration.stored_bar else None,
        "labels": metrics["labels"],
        "tested": tested,
        "incidents": state_of(incidents),
        "simulated": settings.simulate is not None,
        "detectors": detector_table(places),
        "warnings": validation["warnings"],
        "drift": {name: size for name, size in review.drift.items() if size > settings.retraining.drift_limit},
        "alarm_periods": len(review.alarms),
        "set_aside": in_a_sentence(findings) if findings else None,
        "kinds": {sensor: remarks[0] for sensor in signals.sensors if (remarks := signals.describe(sensor))},
    }
    write_page(
        place.report,
        place.asset,
        shown.scores,
        shown.events,
        model.graph,
        of_the_ledger(incidents, model, sources),
        incidents_in_all=len(incidents),
        metrics=metrics,
        summary=summary,
        notice=notice,
        columns=COLUMNS,
        changes=_changes(registry, champion, entrant, model),
        quality=inspect(history, signals, findings),
    )
    with registry.client() as client:
        client.log_artifact(entrant.run_id, str(place.report))
    return summary


def _pictured(
    model: Model, history: Readings, test: Readings | None, follower: Follower, of_the_test: Watched | None = None
) -> Watched:
    """The plant's newest rows, with nothing injected: the test data, or else the end of the history."""
    if test is not None and (test.time is None or history.time is None or test.clock.max() >= history.clock[-1]):
        return of_the_test or model.watch(test)
    pace = model.preparation.pace
    first = int(
        np.searchsorted(history.clock, history.clock[-1] - pace.ticks(min(PICTURED_DAYS * pace.window, PICTURED_ROWS)))
    )
    lasting = follower.to_resume(model, history.time is not None)
    return model.watch(history.take(slice(first, None)).select(model.sensors), lasting, first)


def _evaluation(
    places: Sequence[Place],
    model: Model,
    champion: Version,
    entrant: Version,
    unseen: Unseen,
    settings: AssetSettings,
    stands_in: bool,
) -> tuple[str, Json]:
    """Whose metrics the page gives, and those. The champion may have learned from every row but the test data's."""
    by_digest = {read_json(place.artifacts / "registration.json")["digest"]: place for place in places}
    if champion.digest in by_digest:
        return str(champion), read_json(by_digest[champion.digest].artifacts / "metrics.json")
    if unseen.test is not None and has_faults(unseen.test) and not stands_in:
        return str(champion), assess(model, unseen.test, settings.evaluation).metrics
    return str(entrant), read_json(by_digest[entrant.digest].artifacts / "metrics.json")


def _changes(registry: Registry, champion: Version, entrant: Version, model: Model) -> Json | None:
    """From the champion to its challenger, or else from the champion's predecessor."""
    if entrant.number != champion.number:
        return {"before": champion, "after": entrant, **registry.load(entrant).graph.changes_since(model.graph)}
    if replaced := champion.tags.get("replaced"):
        with suppress(SensorgraphError):  # it may have been deleted
            earlier = registry.version(champion.asset, int(replaced))
            return {"before": earlier, "after": champion, **model.graph.changes_since(registry.load(earlier).graph)}
    return None
