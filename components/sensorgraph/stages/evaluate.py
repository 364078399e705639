"""Run the whole model on raw rows that it has not seen, for metrics, scores, events and plots."""

import numpy as np
import polars as pl

from sensorgraph.core.labels import ANOMALOUS, UNKNOWN
from sensorgraph.core.storage import write_json, write_text
from sensorgraph.core.types import Json
from sensorgraph.evaluation.assessment import Assessment, assess, has_faults
from sensorgraph.evaluation.data import Candidate, EvaluationData
from sensorgraph.evaluation.ranking import Ranking, peaks
from sensorgraph.evaluation.settings import EvaluationSettings
from sensorgraph.workspace.paths import AssetPaths

PLOTTED = 500


def run(paths: AssetPaths, settings: Json) -> None:
    candidate, eval_data = Candidate.load(paths), EvaluationData.load(paths)
    evaluating = EvaluationSettings.parse(settings["evaluation"])
    (model, rows), (shown_by, shown) = eval_data.judged(candidate), eval_data.shown(candidate)
    reported = assess(model, rows, evaluating)
    compared = (
        reported if rows is eval_data.recent else assess(*eval_data.compared(candidate), evaluating)
    )
    write_json(
        paths.artifacts / "metrics.json", reported.metrics | {"simulated": settings["simulated"]}
    )
    write_json(paths.artifacts / "selection.json", compared.metrics)
    detections = (
        reported.detections if shown is rows and has_faults(rows) else shown_by.detect(shown)
    )  # nothing injected
    detections.scores.write_csv(paths.artifacts / "scores.csv")
    write_json(paths.artifacts / "events.json", {"events": detections.events})
    _plots(paths, reported)


def _plots(paths: AssetPaths, result: Assessment) -> None:
    scores = result.detections.scores
    rows = peaks(scores.score, PLOTTED)
    timeline = pl.DataFrame(
        {"row": rows, "score": scores.score[rows], "threshold": scores.threshold[rows]}
    )
    write_text(paths.artifacts / "timeline.csv", timeline.drop_nans().write_csv())
    curve = pl.DataFrame(schema=["recall", "precision"])
    if result.metrics["events"]:
        known = scores.labels != UNKNOWN
        ranking = Ranking(
            scores.labels[known] == ANOMALOUS, np.nan_to_num(scores.score[known], nan=-np.inf)
        )
        points = np.unique(np.searchsorted(ranking.recall, np.linspace(0, 1, PLOTTED)))
        curve = pl.DataFrame(
            {"recall": ranking.recall[points], "precision": ranking.precision[points]}
        )
    write_text(paths.artifacts / "precision_recall.csv", curve.write_csv())
