"""Choose the best of a run's models, and put it through the gate.

The flow and the backtest both decide here.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from sensorgraph.core.readings import Readings
from sensorgraph.core.types import Json
from sensorgraph.evaluation.blindness import why_blind
from sensorgraph.evaluation.data import Candidate
from sensorgraph.lifecycle.gate import Gate, GateDecision, false_alarm_rate, figures_of
from sensorgraph.lifecycle.settings import METRIC_NAMES, PromotionSettings
from sensorgraph.training_data.training_data import TrainingData

CLEARLY_SEES = 0.25  # of the rows of real faults; such a model needs no injected ones
CLEAR_LEAD, ENOUGH_INJECTED = 0.1, 20


@dataclass(frozen=True, eq=False)
class Entrant:
    """One of a run's models. Its parts are loaded only if they are needed."""

    detector: str
    metrics: Json  # on the rows that models are compared on
    candidate: Callable[[], Candidate]
    history: Callable[[], TrainingData]
    settled: GateDecision | None = None  # what holds without a contest, as for the champion itself
    is_withdrawn: bool = False  # it was rolled back, so any other goes first


@dataclass(frozen=True)
class Defender:
    detector: str
    gate: Callable[[], Gate]


@dataclass
class Choice:
    """What was decided, in order.

    The last decision is the run's. There is none if every model is blind.
    """

    decisions: list[tuple[Entrant, GateDecision]] = field(default_factory=list)
    blind: list[tuple[Entrant, str]] = field(default_factory=list)  # with the likely cause


def choose(
    entrants: Sequence[Entrant],
    defender: Defender | None,
    recent: Readings,
    rules: PromotionSettings,
    budget: float,
    seed: int,
) -> Choice:
    """Decide on a run's models, which come in the order of `detectors`.

    `budget` is that of false alarms.
    """
    entrants = [entrant for entrant in entrants if entrant.detector != "random"] or entrants

    def rank(entrant: Entrant) -> tuple[bool, float]:
        return not entrant.is_withdrawn, merit(
            entrant.metrics, rules, is_first=entrant is entrants[0]
        )

    choice = Choice()
    seeing = _not_blind(sorted(entrants, key=rank, reverse=True), recent, seed, choice)
    if (best := next(seeing, None)) is None:
        return choice
    if defender is None:
        choice.decisions.append((best, _first_champion(best, entrants, rules, budget)))
        return choice

    has_successor = any(other.detector == defender.detector != best.detector for other in entrants)
    decision = best.settled or defender.gate().judge(
        best.candidate(), is_successor=not has_successor
    )
    choice.decisions.append((best, decision))
    # the champion's own detector may still renew it
    if has_successor and decision.outcome == "refused":
        successor = next(
            (entrant for entrant in seeing if entrant.detector == defender.detector), None
        )
        if successor and not successor.settled:
            choice.decisions.append((successor, defender.gate().judge(successor.candidate())))
    return choice


def merit(metrics: Json, rules: PromotionSettings, is_first: bool) -> float:
    """Return the figure by which the best of a run's detectors is chosen.

    Injected faults choose badly. So on them, the detector that is listed first must be led clearly,
    and on enough.
    """
    figure: float = metrics[rules.metric] or 0.0
    if not is_first or metrics["labels"] != "injected":
        return figure
    return figure + (CLEAR_LEAD if metrics["events"] >= ENOUGH_INJECTED else float("inf"))


def caveats(metrics: Json, budget: float, rules: PromotionSettings) -> list[str]:
    """List what speaks against a first champion."""
    name, rate, found = rules.metric, false_alarm_rate(metrics), []
    if metrics[name] is None or rate is None:
        return [
            f"it cannot be judged, as {metrics.get(f'{name}_reason', 'no row is labelled normal')}"
        ]
    if rate > budget * rules.budget_tolerance:
        found.append(f"its false-alarm rate of {rate:.2%} breaks the budget of {budget:.2%}")
    if metrics[name] <= (chance := metrics[f"random_{name}"]):
        found.append(
            f"its {METRIC_NAMES[name]} of {metrics[name]:.3f} does not beat random scores' "
            f"{chance:.3f}"
        )
    return found


def _first_champion(
    best: Entrant, entrants: Sequence[Entrant], rules: PromotionSettings, budget: float
) -> GateDecision:
    metrics, against = best.metrics, " and ".join(caveats(best.metrics, budget, rules))
    is_best = all(
        (other.metrics[rules.metric] or 0) <= (metrics[rules.metric] or 0) for other in entrants
    )
    name = METRIC_NAMES[rules.metric]
    why = f"with the best {name}" if is_best else f"as no other clearly leads its {name}"
    reason = (
        f"it is the first champion, {why} on {metrics['labels']} faults"
        + f", though {against}" * bool(against)
    )
    return GateDecision("promoted", reason, figures_of(metrics, rules))


def _not_blind(
    ranked: Sequence[Entrant], recent: Readings, seed: int, choice: Choice
) -> Iterator[Entrant]:
    """Yield the entrants that can see a fault, and note the others. Silence looks like health."""
    for entrant in ranked:
        metrics = entrant.metrics
        is_chosen = entrant.detector == "random" or (
            entrant.settled and entrant.settled.outcome == "kept"
        )
        is_proven = metrics["labels"] == "labelled" and (metrics["recall"] or 0) > CLEARLY_SEES
        if (
            is_chosen
            or is_proven
            or not (reason := why_blind(entrant.candidate().model, recent, entrant.history, seed))
        ):
            yield entrant
        else:
            choice.blind.append((entrant, reason))
