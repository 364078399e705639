"""Should a challenger replace the champion? Both are scored on the same rows, which neither trained on."""

from dataclasses import dataclass, field

import numpy as np

from sensorgraph.errors import SensorgraphError, listed
from sensorgraph.evaluation.assessment import assess
from sensorgraph.evaluation.settings import EvaluationSettings
from sensorgraph.reading.readings import Readings
from sensorgraph.registry.settings import PromotionSettings
from sensorgraph.scoring.model import Model
from sensorgraph.workspace.storage import Array, Json

MIN_ROWS = 40


@dataclass(frozen=True)
class Verdict:
    decision: str  # promoted, waiting, refused or kept
    reason: str
    figures: Json = field(default_factory=dict)


def false_alarm_rate(metrics: Json) -> float | None:
    settled: float | None = metrics["settled_false_alarm_rate"]
    return metrics["false_alarm_rate"] if settled is None else settled


def objections(metrics: Json, budget: float, settings: PromotionSettings) -> list[str]:
    """What speaks against a model, whoever the champion is."""
    name, rate, found = settings.metric, false_alarm_rate(metrics), []
    if metrics[name] is None or rate is None:
        return [f"it cannot be judged, as {metrics.get(f'{name}_reason', 'no row is labelled normal')}"]
    if rate > budget * settings.budget_tolerance:
        found.append(f"its false-alarm rate of {rate:.2%} breaks the budget of {budget:.2%}")
    if metrics[name] <= metrics[f"random_{name}"]:
        found.append(f"its {name} of {metrics[name]:.3f} does not beat random scores' {metrics[f'random_{name}']:.3f}")
    return found


def figures_of(metrics: Json, settings: PromotionSettings) -> Json:
    name = settings.metric
    shared = {"metric": name, "labels": metrics["labels"], "rows": metrics["rows"], "random": metrics[f"random_{name}"]}
    return shared | {"challenger": metrics[name], "false_alarm_rate": false_alarm_rate(metrics)}


def compare(
    challenger: Model, champion: Model, recent: Readings, evaluating: EvaluationSettings, settings: PromotionSettings
) -> Verdict:
    recent = _unseen_by(champion, recent)
    if len(recent) < MIN_ROWS:
        return Verdict("refused", "the champion was trained on the recent data, so they cannot be compared yet")
    metrics, name = assess(challenger, recent, evaluating).metrics, settings.metric
    figures = figures_of(metrics, settings)
    try:
        figures["champion"] = assess(champion, recent, evaluating).metrics[name]
    except SensorgraphError:  # the sensors or the clock have changed too much for it
        figures["champion"] = None
    if against := objections(metrics, challenger.calibration.budget, settings):
        return Verdict("refused", " and ".join(against), figures)

    if changed := sorted(set(challenger.sensors) ^ set(champion.sensors)):
        reason = f"the sensor set has changed ({listed(changed)}), so check its data feed, then promote it"
        return Verdict("waiting", reason, figures)
    if figures["champion"] is None:
        return Verdict("waiting", "the champion cannot score the recent data, so the choice is yours", figures)
    contest = f"its {name} is {metrics[name]:.3f} against the champion's {figures['champion']:.3f}"
    contest += f" on {metrics['labels']} faults"
    if metrics[name] <= figures["champion"] + settings.margin:
        return Verdict("refused", f"{contest}, and it must lead by over {settings.margin:g}", figures)
    return Verdict("promoted" if settings.mode == "auto" else "waiting", contest, figures)


def _unseen_by(model: Model, recent: Readings) -> Readings:
    if "first_row" not in recent.notes:  # test data, which no model trains on
        return recent
    return recent.take(np.flatnonzero(newer_than(model, recent, recent.notes["first_row"])))


def newer_than(model: Model, history: Readings, first_row: int = 0) -> Array:
    """Which rows come after the model's training data. Without times, a history is taken to grow at its end."""
    end = model.preparation.period[1]
    if isinstance(end, int) != (history.time is None):
        return np.ones(len(history), bool)
    return history.clock + (first_row if history.time is None else 0) > history.tick(end)
