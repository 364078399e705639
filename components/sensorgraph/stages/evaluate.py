"""The whole model, on raw rows that it has not seen -> metrics, scores, events and plots."""

import numpy as np
import polars as pl

from sensorgraph.core.labels import ANOMALOUS, UNKNOWN
from sensorgraph.core.storage import write_json, write_text
from sensorgraph.core.types import Json
from sensorgraph.evaluation.assessment import Assessment, assess, has_faults
from sensorgraph.evaluation.data import Candidate, Unseen
from sensorgraph.evaluation.ranking import Ranking, peaks
from sensorgraph.evaluation.settings import EvaluationSettings
from sensorgraph.workspace.paths import Place

PLOTTED = 500


def run(place: Place, settings: Json) -> None:
    candidate, unseen = Candidate.load(place), Unseen.load(place)
    evaluating = EvaluationSettings.parse(settings["evaluation"])
    (model, rows), (shown_by, shown) = unseen.judged(candidate), unseen.shown(candidate)
    reported = assess(model, rows, evaluating)
    compared = reported if rows is unseen.recent else assess(*unseen.compared(candidate), evaluating)
    write_json(place.artifacts / "metrics.json", reported.metrics | {"simulated": settings["simulated"]})
    write_json(place.artifacts / "selection.json", compared.metrics)
    watched = reported.watched if shown is rows and has_faults(rows) else shown_by.watch(shown)  # nothing injected
    watched.scores.write_csv(place.artifacts / "scores.csv")
    write_json(place.artifacts / "events.json", {"events": watched.events})
    _plots(place, reported)


def _plots(place: Place, result: Assessment) -> None:
    scores = result.watched.scores
    rows = peaks(scores.score, PLOTTED)
    timeline = pl.DataFrame({"row": rows, "score": scores.score[rows], "threshold": scores.threshold[rows]})
    write_text(place.artifacts / "timeline.csv", timeline.drop_nans().write_csv())
    curve = pl.DataFrame(schema=["recall", "precision"])
    if result.metrics["events"]:
        known = scores.labels != UNKNOWN
        ranking = Ranking(scores.labels[known] == ANOMALOUS, np.nan_to_num(scores.score[known], nan=-np.inf))
        points = np.unique(np.searchsorted(ranking.recall, np.linspace(0, 1, PLOTTED)))
        curve = pl.DataFrame({"recall": ranking.recall[points], "precision": ranking.precision[points]})
    write_text(place.artifacts / "precision_recall.csv", curve.write_csv())
