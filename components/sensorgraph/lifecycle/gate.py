"""Decide whether a challenger replaces the champion, by what each would have told people.

Both are scored on the same rows, which neither has learned from.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sensorgraph.core.errors import SensorgraphError, listed
from sensorgraph.core.readings import Readings
from sensorgraph.core.time import tick_of
from sensorgraph.core.types import Array, Json
from sensorgraph.evaluation.data import Candidate
from sensorgraph.evaluation.settings import EvaluationSettings
from sensorgraph.lifecycle.comparison import Record, faulty_copies, record_of
from sensorgraph.lifecycle.incident_checks import IncidentChecks
from sensorgraph.lifecycle.settings import METRIC_NAMES, PromotionSettings
from sensorgraph.scoring.model import Model

MIN_ROWS = 40
CANNOT_COMPARE = "the champion was trained on the recent data, so they cannot be compared yet"
# from here on, a retraining must lead by the margin too. Two fits differ by half of it by chance
STRICT_MARGIN = 0.04


@dataclass(frozen=True)
class GateDecision:
    outcome: str  # promoted, waiting, refused or kept
    reason: str
    figures: Json = field(default_factory=dict)


def false_alarm_rate(metrics: Json) -> float | None:
    settled: float | None = metrics["settled_false_alarm_rate"]
    return metrics["false_alarm_rate"] if settled is None else settled


def figures_of(metrics: Json, settings: PromotionSettings, champions: Json | None = None) -> Json:
    name = settings.metric
    shared = {
        "metric": name,
        "labels": metrics["labels"],
        "rows": metrics["rows"],
        "random": metrics[f"random_{name}"],
    }
    own = {"challenger": metrics[name], "false_alarm_rate": false_alarm_rate(metrics)}
    own |= {"f1": metrics["f1"], "false_incidents": metrics["false_incidents"]}
    theirs = {"champion": name, "champion_f1": "f1", "champion_false_incidents": "false_incidents"}
    return (
        shared
        | own
        | {figure: champions and champions[metric] for figure, metric in theirs.items()}
    )


@dataclass(frozen=True)
class Gate:
    champion: Model
    champions_trial: Callable[[], Model | None]  # it may have to be downloaded
    recent: Readings
    checks: IncidentChecks
    evaluating: EvaluationSettings
    rules: PromotionSettings

    def judge(self, challenger: Candidate, is_successor: bool = True) -> GateDecision:
        """Decide on a challenger.

        A successor is the champion's own detector, or the best one if that is no longer trained.
        """
        model, champion = challenger.model, self.champion
        if missed := self.checks.missed_faults(model, champion):
            return GateDecision(
                "refused",
                f"it no longer finds {self.checks.titles(missed)}, which the champion does",
            )
        new, old = self._records(challenger)
        figures = {} if new is None else self._figures(new, old)
        taught = self.checks.applied_verdicts(model, champion) if is_successor else []
        if new is None and not taught:
            return GateDecision("refused", CANNOT_COMPARE)
        if changed := sorted(set(model.sensors) ^ set(champion.sensors)):
            reason = (
                f"the sensor set has changed ({listed(changed)}), so check its data feed, then "
                "promote it"
            )
            return GateDecision("waiting", reason, figures)

        if taught:  # the champion is known to be wrong
            won = True
            reason = (
                f"it has learned what you said of {self.checks.titles(taught)}, and the champion "
                "has not"
            )
        elif new is None or old is None:
            return GateDecision(
                "waiting",
                "the champion cannot score the recent data, so the choice is yours",
                figures,
            )
        else:
            is_newer = tick_of(model.preparation.period[1]) > tick_of(
                champion.preparation.period[1]
            )
            won, reason = self._contest(model, new, old, is_retraining=is_successor and is_newer)
        if not won:
            return GateDecision("refused", reason, figures)
        return GateDecision("promoted" if self.rules.mode == "auto" else "waiting", reason, figures)

    def _records(self, challenger: Candidate) -> tuple[Record | None, Record | None]:
        """Measure the challenger and the champion on rows that neither has learned from.

        None where there are none.
        """
        defender, rows = self.champion, _unseen_by(self.champion, self.recent)
        if 2 * len(rows) < len(self.recent) and (trial := self.champions_trial()):
            defender, rows = trial, _unseen_by(trial, self.recent)
        if len(rows) < MIN_ROWS:
            return None, None
        faulty = faulty_copies(challenger.trial, rows, self.evaluating.seed)
        new = record_of(challenger.trial, rows, faulty, self.evaluating)
        try:
            return new, record_of(defender, rows, faulty, self.evaluating)
        except SensorgraphError:  # the sensors or the clock have changed too much for it
            return new, None

    def _figures(self, new: Record, old: Record | None) -> Json:
        found = {
            "faults": len(new.found),
            "found": int(new.found.sum()),
            "champion_found": old and int(old.found.sum()),
        }
        return figures_of(new.metrics, self.rules, old.metrics if old else None) | found

    def _contest(
        self, model: Model, new: Record, old: Record, is_retraining: bool
    ) -> tuple[bool, str]:
        """Return whether the challenger wins, and why.

        A retraining must do as well, and any other model better.
        """
        allowed = model.calibration.false_incidents * self.rules.budget_tolerance

        def is_noisier(one: Record, other: Record) -> bool:
            # one more may be chance, on any budget
            has_more = one.false_incidents > other.false_incidents + 1
            return has_more and one.metrics["false_incidents_per_month"] > allowed

        told = (
            f"it finds {new.found.sum()} of {len(new.found)} {new.metrics['labels']} faults with "
            f"{new.false_incidents} false incident{'s' * (new.false_incidents != 1)}, and the "
            f"champion finds {old.found.sum()} with {old.false_incidents}"
        )
        if is_noisier(new, old) or (old.finds_clearly_more(new) and not is_noisier(old, new)):
            return False, told
        name, margin = self.rules.metric, self.rules.margin
        if is_retraining and margin < STRICT_MARGIN:
            return True, f"it has learned from newer history; {told}"
        if (new.finds_clearly_more(old) or is_noisier(old, new)) and not old.finds_clearly_more(
            new
        ):
            return True, told
        figure, champions = new.metrics[name] or 0, old.metrics[name] or 0
        ranking = f"{told}; its {METRIC_NAMES[name]} is {figure:.3f} against {champions:.3f}"
        return (
            (True, ranking)
            if figure > champions + margin
            else (False, f"{ranking}, and must lead by over {margin:g}")
        )


def _unseen_by(model: Model, recent: Readings) -> Readings:
    if "first_row" not in recent.notes:  # test data, which no model trains on
        return recent
    return recent.take(np.flatnonzero(newer_than(model, recent, recent.notes["first_row"])))


def newer_than(model: Model, history: Readings, first_row: int = 0) -> Array:
    """Return a mask of the rows after the model's training data.

    Without times, a history is taken to grow at its end.
    """
    end = model.preparation.period[1]
    if isinstance(end, int) != (history.time is None):
        return np.ones(len(history), bool)
    return history.clock + (first_row if history.time is None else 0) > history.tick(end)
