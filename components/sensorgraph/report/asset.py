"""Write a run's report on an asset: its incidents, its champion at work, and how well that does."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.readings import Readings, in_time_order
from sensorgraph.core.storage import read_json
from sensorgraph.core.types import Json
from sensorgraph.evaluation.assessment import assess, has_faults
from sensorgraph.evaluation.data import EvaluationData
from sensorgraph.evaluation.metrics import HEADLINE
from sensorgraph.history.asset_rows import display_zone
from sensorgraph.incidents.ledger import TEST_DATA, Ledger
from sensorgraph.incidents.review import Review
from sensorgraph.incidents.wording import overview
from sensorgraph.lifecycle.gate import GateDecision
from sensorgraph.lifecycle.recorder import IncidentRecorder
from sensorgraph.migrations.models import MODEL
from sensorgraph.params import AssetSettings
from sensorgraph.registry.store import CHAMPION, Registry, Version, existing_run
from sensorgraph.report.incidents import ledger_incidents
from sensorgraph.report.page import write_page
from sensorgraph.scoring.model import Detections, Model
from sensorgraph.signals.kinds.signals import Signals
from sensorgraph.training_data.screening.findings import Finding, in_a_sentence
from sensorgraph.validation.grades import inspect
from sensorgraph.workspace.paths import AssetPaths

PICTURED_DAYS, PICTURED_ROWS = 14, 50_000


def detector_table(all_paths: Sequence[AssetPaths]) -> list[Json]:
    """List the detectors' figures, best first, and always with `random`."""
    metrics = {paths.detector: read_json(paths.artifacts / "metrics.json") for paths in all_paths}
    rows = [
        {"detector": name} | {column: found[column] for column in HEADLINE}
        for name, found in metrics.items()
    ]
    if "random" not in metrics:
        rows.append(
            {"detector": "random"}
            | {column: metrics[all_paths[0].detector][f"random_{column}"] for column in HEADLINE}
        )
    return sorted(rows, key=lambda row: (row["detector"] == "random", -(row["auc_pr"] or 0)))


def write_report(
    registry: Registry,
    all_paths: Sequence[AssetPaths],
    settings: AssetSettings,
    challenger: Version,
    decision: GateDecision,
    test_detections: Detections | None = None,
) -> Json:
    """Write the report, and return the summary that heads it.

    `test_detections` saves scoring the test data again.
    """
    paths = AssetPaths(all_paths[0].root, all_paths[0].asset)
    eval_data = EvaluationData.load(all_paths[0])
    champion = registry.aliased(paths.asset, CHAMPION)
    assert champion is not None
    history = in_time_order(Readings.load(paths.ingested / "history.parquet"))
    recorder = IncidentRecorder(Ledger.of(paths.root), paths.asset)
    model, notice = registry.load(champion), None
    try:
        rows, shown = _detect_in_newest_rows(
            model, history, eval_data.test, recorder, test_detections
        )
    except SensorgraphError as error:
        model = registry.load(challenger)
        notice = f"The champion cannot score this data, so the page shows {challenger}. {error}"
        rows, shown = _detect_in_newest_rows(model, history, eval_data.test, recorder)
    tested, metrics = _evaluation(
        all_paths, model, champion, challenger, eval_data, settings, stands_in=bool(notice)
    )
    review, validation = Review.load(paths), read_json(paths.validation)
    signals = Signals.from_json(MODEL.read(paths.prepared / "preparation.json"))
    screening = read_json(paths.prepared / "screening.json")
    findings = [Finding.from_json(found) for found in screening["findings"]]
    incidents = recorder.ledger.incidents(paths.asset)
    sources: list[tuple[str | None, Readings]] = [(None, history)]
    if eval_data.test is not None:
        sources += [
            (recording, in_time_order(eval_data.test))
            for recording in (TEST_DATA, *[None] * (eval_data.test.time is not None))
        ]
    summary = {
        "asset": paths.asset,
        "model_name": champion.name,
        "champion": {"version": champion.number, "detector": champion.detector},
        "why": champion.promotion_reason,
        "entrant": {"version": challenger.number, "detector": challenger.detector},
        "decision": decision.outcome,
        "reason": decision.reason,
        "false_alarm_rate": metrics["false_alarm_rate"],
        "settled_false_alarm_rate": metrics["settled_false_alarm_rate"],
        "event_recall": metrics["event_recall"],
        "budget": model.calibration.budget,
        "budget_doubt": model.calibration.budget_warning(),
        "labels": metrics["labels"],
        "tested": tested,
        "champions_own": _as_judged(registry, champion) if tested != str(champion) else None,
        "incidents": overview(incidents),
        "simulated": settings.simulate is not None,
        "detectors": detector_table(all_paths),
        "warnings": validation["warnings"],
        "drift": {
            name: size
            for name, size in review.drift.items()
            if size > settings.retraining.drift_limit
        },
        "alarm_periods": len(review.alarms),
        "set_aside": in_a_sentence(findings) if findings else None,
        "advice": [advice["text"] for advice in screening["advice"]],
        "is_first": review.trained_to is None,
        "habits": model.habits,
        "coverage": model.coverage,
        "kinds": {
            sensor: remarks[0]
            for sensor in signals.sensors
            if (remarks := signals.describe(sensor))
        },
    }
    write_page(
        paths.report,
        paths.asset,
        shown.scores,
        shown.events,
        ledger_incidents(incidents, model, sources),
        zone=display_zone(paths, settings.read.timezone),
        scored=(model, rows),
        incidents_in_all=len(incidents),
        metrics=metrics,
        summary=summary,
        notice=notice,
        columns=HEADLINE,
        changes=_changes(registry, champion, challenger, model),
        quality=inspect(history, signals, findings),
    )
    with registry.client() as client:
        client.log_artifact(challenger.run_id, str(paths.report))
    return summary


def _detect_in_newest_rows(
    model: Model,
    history: Readings,
    test: Readings | None,
    recorder: IncidentRecorder,
    test_detections: Detections | None = None,
) -> tuple[Readings, Detections]:
    """Score the plant's newest rows, with nothing injected: the test data, or else the end of the
    history.
    """
    if test is not None and (
        test.time is None or history.time is None or test.clock.max() >= history.clock[-1]
    ):
        return test, test_detections or model.detect(test)
    pace = model.preparation.pace
    first = int(
        np.searchsorted(
            history.clock,
            history.clock[-1] - pace.ticks(min(PICTURED_DAYS * pace.day, PICTURED_ROWS)),
        )
    )
    lasting = recorder.to_resume(model, history.time is not None)
    newest = history.take(slice(first, None)).select(model.sensors)
    return newest, model.detect(newest, lasting, first)


def _evaluation(
    all_paths: Sequence[AssetPaths],
    model: Model,
    champion: Version,
    challenger: Version,
    eval_data: EvaluationData,
    settings: AssetSettings,
    stands_in: bool,
) -> tuple[str, Json]:
    """Choose whose metrics the page gives, and return them.

    The champion may have learned from all but the test data.
    """
    by_digest = {
        read_json(paths.artifacts / "registration.json")["digest"]: paths for paths in all_paths
    }
    if champion.digest in by_digest:
        return str(champion), read_json(by_digest[champion.digest].artifacts / "metrics.json")
    if eval_data.test is not None and has_faults(eval_data.test) and not stands_in:
        return str(champion), assess(model, eval_data.test, settings.evaluation).metrics
    return str(challenger), read_json(by_digest[challenger.digest].artifacts / "metrics.json")


def _as_judged(registry: Registry, champion: Version) -> Json:
    """Return the champion's own figures, from the run that trained it."""
    with registry.client() as client:
        run = existing_run(client, champion.run_id) if champion.run_id else None
    metrics, tags = (run.data.metrics, run.data.tags) if run else ({}, {})
    return {name: metrics.get(name) for name in ("false_alarm_rate", "event_recall")} | {
        "labels": tags.get("labels")
    }


def _changes(
    registry: Registry, champion: Version, challenger: Version, model: Model
) -> Json | None:
    """Compare graphs: from the champion to its challenger, or else from the champion's
    predecessor.
    """
    if challenger.number != champion.number:
        return {
            "before": champion,
            "after": challenger,
            **registry.load(challenger).graph.changes_since(model.graph),
        }
    if replaced := champion.tags.get("replaced"):
        with suppress(SensorgraphError):  # it may have been deleted
            earlier = registry.version(champion.asset, int(replaced))
            return {
                "before": earlier,
                "after": champion,
                **model.graph.changes_since(registry.load(earlier).graph),
            }
    return None
