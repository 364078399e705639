"""Decide whether a challenger replaces the champion.

Both are scored on the same rows, which neither has learned from.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from sensorgraph.core.errors import SensorgraphError, listed
from sensorgraph.core.readings import Readings
from sensorgraph.core.time import tick_of
from sensorgraph.core.types import Array, Json
from sensorgraph.evaluation.assessment import assess
from sensorgraph.evaluation.data import Candidate, EvaluationData
from sensorgraph.evaluation.settings import EvaluationSettings
from sensorgraph.lifecycle.incident_checks import IncidentChecks
from sensorgraph.lifecycle.settings import PromotionSettings
from sensorgraph.scoring.model import Model

MIN_ROWS = 40
# What an advantage is worth, as a lead in the metric. Two fits of one detector differ by about 0.02 by chance.
FEWER_FALSE, BETTER_THRESHOLD, NEWER_HISTORY = 0.1, 0.04, 0.04
FEWER_FOUND = 0.15  # the share of faults that a challenger may find less, and still claim an advantage
CLEAR_LEAD, ENOUGH_INJECTED = 0.1, 20


@dataclass(frozen=True)
class GateDecision:
    outcome: str  # promoted, waiting, refused or kept
    reason: str
    figures: Json = field(default_factory=dict)


def false_alarm_rate(metrics: Json) -> float | None:
    settled: float | None = metrics["settled_false_alarm_rate"]
    return metrics["false_alarm_rate"] if settled is None else settled


def objections(metrics: Json, budget: float, settings: PromotionSettings, champions: Json | None = None) -> list[str]:
    """List what speaks against a model. It may break the budget where the champion, with these metrics, does so too."""
    name, rate, found = settings.metric, false_alarm_rate(metrics), []
    if metrics[name] is None or rate is None:
        return [f"it cannot be judged, as {metrics.get(f'{name}_reason', 'no row is labelled normal')}"]
    champions_rate = (champions and false_alarm_rate(champions)) or 0
    if rate > max(budget * settings.budget_tolerance, champions_rate + budget):
        found.append(f"its false-alarm rate of {rate:.2%} breaks the budget of {budget:.2%}")
    if metrics[name] <= metrics[f"random_{name}"]:
        found.append(f"its {name} of {metrics[name]:.3f} does not beat random scores' {metrics[f'random_{name}']:.3f}")
    return found


def merit(detector: str, metrics: Json, settings: PromotionSettings) -> float:
    """Return the figure by which the best of a run's detectors is chosen.

    Injected faults choose worse than always taking `fusion` does, so another must lead it clearly, on enough of them.
    """
    figure: float = metrics[settings.metric] or 0.0
    if detector != "fusion" or metrics["labels"] != "injected":
        return figure
    return figure + (CLEAR_LEAD if metrics["events"] >= ENOUGH_INJECTED else np.inf)


def figures_of(metrics: Json, settings: PromotionSettings, champions: Json | None = None) -> Json:
    name = settings.metric
    shared = {"metric": name, "labels": metrics["labels"], "rows": metrics["rows"], "random": metrics[f"random_{name}"]}
    own = {"challenger": metrics[name], "false_alarm_rate": false_alarm_rate(metrics)}
    own |= {"f1": metrics["f1"], "false_incidents": metrics["false_incidents"]}
    theirs = {"champion": name, "champion_f1": "f1", "champion_false_incidents": "false_incidents"}
    return shared | own | {figure: champions and champions[metric] for figure, metric in theirs.items()}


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
        if missed_faults := self.checks.missed_faults(model, champion):
            return GateDecision(
                "refused", f"it no longer finds the incident {listed(missed_faults)}, which the champion does"
            )
        applied_verdicts = self.checks.applied_verdicts(model, champion) if is_successor else []
        new, old = self._metrics(challenger)
        figures = {} if new is None else figures_of(new, self.rules, old)
        if applied_verdicts and not self._is_far_worse(new, old):  # the champion is known to be wrong
            reason = f"it has been put right on the incident {listed(applied_verdicts)}, and the champion has not"
        elif new is None:
            return GateDecision(
                "refused", "the champion was trained on the recent data, so they cannot be compared yet"
            )
        elif against := self._objections(model, new, old):
            return GateDecision("refused", " and ".join(against), figures)
        elif old is None or old[self.rules.metric] is None:
            reason = ""
        else:
            won, reason = self._contest(model, new, old, is_successor)
            if not won and set(model.sensors) == set(champion.sensors):
                return GateDecision("refused", reason, figures)

        if changed := sorted(set(model.sensors) ^ set(champion.sensors)):
            reason = f"the sensor set has changed ({listed(changed)}), so check its data feed, then promote it"
            return GateDecision("waiting", reason, figures)
        if not reason:
            return GateDecision("waiting", "the champion cannot score the recent data, so the choice is yours", figures)
        return GateDecision("promoted" if self.rules.mode == "auto" else "waiting", reason, figures)

    def _metrics(self, challenger: Candidate) -> tuple[Json | None, Json | None]:
        """Measure the challenger and the champion on rows that neither has learned from. None where there are none."""
        defender, rows = self.champion, _unseen_by(self.champion, self.recent)
        if 2 * len(rows) < len(self.recent) and (trial := self.champions_trial()):
            defender, rows = trial, _unseen_by(trial, self.recent)
        if len(rows) < MIN_ROWS:
            return None, None
        new = assess(*EvaluationData(None, rows).compared(challenger), self.evaluating).metrics
        try:
            return new, assess(
                *EvaluationData(None, rows).compared(Candidate(self.champion, defender)), self.evaluating
            ).metrics
        except SensorgraphError:  # the sensors or the clock have changed too much for it
            return new, None

    def _is_far_worse(self, new: Json | None, old: Json | None) -> bool:
        name = self.rules.metric
        if new is None or old is None or new["events"] < ENOUGH_INJECTED or None in (new[name], old[name]):
            return False
        return bool(new[name] < old[name] - CLEAR_LEAD)

    def _objections(self, model: Model, new: Json, old: Json | None) -> list[str]:
        against = objections(new, model.calibration.budget, self.rules, old)
        false, champions = new["false_incidents"] or 0, (old and old["false_incidents"]) or 0
        # One may be chance, on any budget.
        if false > max(champions, 1) and new["false_incidents_per_month"] > model.calibration.false_incidents:
            against.append(f"it raises {false} false incidents where the champion raises {champions}")
        return against

    def _contest(self, model: Model, new: Json, old: Json, is_successor: bool) -> tuple[bool, str]:
        """Return whether the challenger wins, and why.

        An advantage counts as some lead, unless it was bought by missing faults.
        """
        name, margin = self.rules.metric, self.rules.margin
        ranking = f"its {name} is {new[name]:.3f} against the champion's {old[name]:.3f} on {new['labels']} faults"
        lead = new[name] - old[name]
        if lead > margin:
            return True, ranking
        if new["event_recall"] >= old["event_recall"] - FEWER_FOUND:
            for worth, advantage in self._advantages(model, new, old, is_successor):
                if lead + worth > margin:
                    return True, f"{advantage}, and {ranking}"
        return False, f"{ranking}, and it must lead by over {margin:g}"

    def _advantages(self, model: Model, new: Json, old: Json, is_successor: bool) -> Iterator[tuple[float, str]]:
        if new["false_incidents"] < old["false_incidents"]:
            yield FEWER_FALSE, f"it raises {new['false_incidents']} false incidents against {old['false_incidents']}"
        if new["f1"] > old["f1"] + self.rules.margin:
            yield BETTER_THRESHOLD, f"its threshold gives an F1 of {new['f1']:.3f} against {old['f1']:.3f}"
        rate, champions = false_alarm_rate(new) or 0, false_alarm_rate(old) or 0
        allowed = model.calibration.budget * self.rules.budget_tolerance
        if rate <= allowed < champions and champions > rate + model.calibration.budget:
            yield BETTER_THRESHOLD, f"it keeps the budget, with {rate:.2%} false alarms against {champions:.2%}"
        learned_to, champions_end = model.preparation.period[1], self.champion.preparation.period[1]
        if is_successor and tick_of(learned_to) > tick_of(champions_end):
            yield NEWER_HISTORY, "it has learned from newer history"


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
