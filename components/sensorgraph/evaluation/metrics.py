"""Compute every metric of one series of scores, as a flat mapping.

An undefined one is None, with `<name>_reason`.
"""

from collections.abc import Callable

import numpy as np

from sensorgraph.core.labels import ANOMALOUS, NORMAL, UNKNOWN
from sensorgraph.core.stretches import over_runs, runs
from sensorgraph.core.time import SECOND, UNITS
from sensorgraph.core.types import Array, Json
from sensorgraph.evaluation.affiliation import affiliation_f1
from sensorgraph.evaluation.chance import expected_pa_f1
from sensorgraph.evaluation.ranking import Ranking, point_adjusted
from sensorgraph.evaluation.settings import EvaluationSettings
from sensorgraph.evaluation.vus import volumes

SETTLING_ROWS = 60  # after a fault, a plant and a smoothed score both take a while to come back
RANDOM = (
    "precision",
    "recall",
    "f1",
    "pa_f1",
    "event_recall",
    "affiliation_f1",
    "false_alarm_rate",
)
RANKED = ("auc_roc", "auc_pr", "vus_roc", "vus_pr", "oracle_f1", "oracle_pa_f1")
HEADLINE = {
    "auc_pr": "AUC-PR",
    "vus_pr": "VUS-PR",
    "f1": "F1",
    "pa_f1": "PA-F1",
    "event_recall": "events found",
    "false_alarm_rate": "false alarms",
}


def compute_metrics(
    labels: Array,
    scores: Array,
    alarms: Array | None = None,
    interval: int | None = None,
    settings: EvaluationSettings = EvaluationSettings(),
) -> Json:
    """Compute every metric of some scores.

    Rows with an unknown label are left out. A row without a score ranks lowest, so it can be
    missed.

    The `random_` figures are those of uniform scores on the same labels, alarming as often as
    `alarms` does on normal rows. They are one draw, but for the point-adjusted F1, which one lucky
    row moves too far.
    """
    measured = _Metrics(labels, scores, alarms, interval, settings.vus_window)
    metrics, uniform = measured.values, np.random.default_rng(settings.seed).random(len(labels))
    rate = metrics["false_alarm_rate"]
    chance = _Metrics(
        labels, uniform, None if rate is None else uniform > 1 - rate, interval, settings.vus_window
    ).values
    for name in RANDOM + RANKED:
        metrics |= {
            f"random_{key}": chance[key] for key in (name, f"{name}_reason") if key in chance
        }
    if metrics["random_pa_f1"] is not None:
        lengths = np.diff(measured.events)[:, 0]
        metrics["random_pa_f1"] = expected_pa_f1(lengths, int((~measured.truth).sum()), rate)
    return metrics


def figure(name: str, value: float | None) -> str:
    """Write a metric's value for a table."""
    return (
        "n/a" if value is None else f"{value:.2%}" if name == "false_alarm_rate" else f"{value:.3f}"
    )


class _Metrics:
    def __init__(
        self,
        labels: Array,
        scores: Array,
        alarms: Array | None,
        interval: int | None,
        vus_window: int,
    ) -> None:
        self.values: Json = {
            "rows": len(labels),
            "anomalous_rows": int((labels == ANOMALOUS).sum()),
            "unknown_rows": int((labels == UNKNOWN).sum()),
            "unscored_rows": int(np.isnan(scores).sum()),
            "events": len(runs(labels == ANOMALOUS)),
        }
        self.no_events = None if self.values["events"] else "no row is labelled anomalous"
        self.no_normal = None if (labels == NORMAL).any() else "no row is labelled normal"
        self.known = labels != UNKNOWN
        self.truth = labels[self.known] == ANOMALOUS
        # Events are found before unknown rows are dropped, so that two do not join.
        self.events = np.append(0, np.cumsum(self.known))[runs(labels == ANOMALOUS)]
        self.of_alarms(None if alarms is None else alarms[self.known].astype(bool), interval)
        self.of_scores(np.where(np.isnan(scores), -np.inf, scores)[self.known], vus_window)

    def put(self, name: str, undefined: str | None, compute: Callable[[], float]) -> None:
        self.values |= (
            {name: None, f"{name}_reason": undefined} if undefined else {name: float(compute())}
        )

    def of_alarms(self, given: Array | None, interval: int | None) -> None:
        truth, events = self.truth, self.events
        alarms, absent = (
            (np.zeros_like(truth), "no alarms were given") if given is None else (given, None)
        )
        need_events, need_normal = absent or self.no_events, absent or self.no_normal
        need_both = need_events or need_normal
        silent = None if alarms.any() else "no alarm was raised"
        no_clock = None if interval else "the rows have no times"

        def f1(flagged: Array) -> float:
            return float(2 * (flagged & truth).sum() / (flagged.sum() + truth.sum()))

        self.put("precision", need_both or silent, lambda: truth[alarms].mean())
        self.put("recall", need_events, lambda: alarms[truth].mean())
        self.put("f1", need_both, lambda: f1(alarms))
        adjusted = alarms if need_events else point_adjusted(alarms, events)
        self.put("pa_precision", need_both or silent, lambda: truth[adjusted].mean())
        self.put("pa_recall", need_events, lambda: adjusted[truth].mean())
        self.put("pa_f1", need_both, lambda: f1(adjusted))
        self.put("affiliation_f1", need_both, lambda: affiliation_f1(truth, alarms))

        delays = [
            int(alarms[start:end].argmax()) for start, end in events if alarms[start:end].any()
        ]
        missed = need_events or (None if delays else "no event was detected")
        self.put("event_recall", need_events, lambda: len(delays) / len(events))
        self.put("detection_delay_rows", missed, lambda: float(np.mean(delays)))
        self.put(
            "detection_delay_seconds",
            missed or no_clock,
            lambda: float(np.mean(delays)) * (interval or 0) / SECOND,
        )

        settled = ~truth
        for end in events[:, 1]:
            settled[end : end + SETTLING_ROWS] = False
        unsettled = None if settled.any() else "every normal row closely follows an event"
        stray = int((~over_runs(np.logical_or, truth, runs(alarms))).sum()) if alarms.any() else 0
        self.put("false_alarm_rate", need_normal, lambda: alarms[~truth].mean())
        self.put(
            "settled_false_alarm_rate", need_normal or unsettled, lambda: alarms[settled].mean()
        )
        self.put("false_alarm_events", need_normal, lambda: stray)
        self.put(
            "false_alarm_events_per_day",
            need_normal or no_clock,
            lambda: stray * UNITS["d"] / ((~truth).sum() * (interval or 0)),
        )

    def of_scores(self, scores: Array, vus_window: int) -> None:
        if undefined := self.no_events or self.no_normal:
            for name in RANKED:
                self.put(name, undefined, float)
            return
        ranking = Ranking(self.truth, scores)
        adjusted = Ranking(self.truth, point_adjusted(scores, self.events))
        volume = volumes(self.truth, scores, vus_window)
        self.values |= zip(
            RANKED,
            (ranking.auc_roc(), ranking.auc_pr(), *volume, ranking.best_f1(), adjusted.best_f1()),
        )
