"""The whole model, on raw rows that it has not seen -> metrics, scores, events and plots."""

import numpy as np
import polars as pl

from sensorgraph.assessment import Assessment, Unseen, assess, has_faults
from sensorgraph.data.readings import ANOMALOUS, UNKNOWN
from sensorgraph.evaluation.ranking import Ranking, peaks
from sensorgraph.evaluation.settings import EvaluationSettings
from sensorgraph.model import Model
from sensorgraph.storage import Json, write_json, write_text
from sensorgraph.workspace import Place

PLOTTED = 500


def run(place: Place, settings: Json) -> None:
    model, unseen = Model.load(place.artifacts / "model"), Unseen.load(place)
    evaluating = EvaluationSettings.parse(settings["evaluation"])
    recent = reported = assess(model, unseen.recent, evaluating)
    if unseen.test is not None and unseen.test is not unseen.recent and has_faults(unseen.test):
        reported = assess(model, unseen.test, evaluating)
    write_json(place.artifacts / "metrics.json", reported.metrics | {"simulated": settings["simulated"]})
    write_json(place.artifacts / "selection.json", recent.metrics)
    scores, events = (reported.scores, reported.events) if has_faults(unseen.shown) else model.run(unseen.shown)
    scores.write_csv(place.artifacts / "scores.csv")
    write_json(place.artifacts / "events.json", {"events": events})
    _plots(place, reported)


def _plots(place: Place, result: Assessment) -> None:
    scores = result.scores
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
