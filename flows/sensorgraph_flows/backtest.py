"""Replay a history as if it had run live: watch, retrain and gate at each turn, with the pipeline's
own steps.

It works in memory, and touches neither the registry nor the ledger. Labels judge the result, and
reach no model.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.labels import NORMAL
from sensorgraph.core.readings import Readings, concatenate, in_time_order
from sensorgraph.core.time import UNTIMED_STEP, microseconds
from sensorgraph.core.types import Array, Json
from sensorgraph.evaluation.assessment import assess
from sensorgraph.evaluation.data import Candidate, EvaluationData
from sensorgraph.evaluation.fault_log import fault_report, share_told_by_chance, warns_of
from sensorgraph.evaluation.incident_metrics import are_false, incident_metrics
from sensorgraph.incidents.incident import Incident
from sensorgraph.incidents.ledger import Ledger
from sensorgraph.incidents.review import Review, with_reference
from sensorgraph.incidents.wording import for_user
from sensorgraph.lifecycle.choice import Defender, Entrant, choose
from sensorgraph.lifecycle.gate import Gate, GateDecision
from sensorgraph.lifecycle.incident_checks import IncidentChecks
from sensorgraph.lifecycle.recorder import IncidentRecorder
from sensorgraph.lifecycle.review import review_new_rows
from sensorgraph.params import AssetSettings
from sensorgraph.reading.label_files import LoggedFault
from sensorgraph.relations.fitting import Training
from sensorgraph.relations.reference import Reference
from sensorgraph.scoring.model import Model
from sensorgraph.signals.learned_verdicts import LearnedVerdicts
from sensorgraph.training_data.holdout import hold_out
from sensorgraph.training_data.prepare import prepare
from sensorgraph.training_data.selection import Selection, select

FIRST_TRAINING = "14d"  # or half of a shorter history
MOST_TURNS = 1000


def as_one_history(history: Readings, test: Readings | None) -> Readings:
    """Append the test data to the history, if it follows it."""
    if test is None or (history.time is None) != (test.time is None):
        return history
    if history.time is not None and test.clock.min() <= history.clock.max():
        return history
    if history.labels is None and test.labels is not None:
        history = replace(history, labels=np.full(len(history), NORMAL, np.int8))
    return concatenate([history, test])


@dataclass
class Backtest:
    asset: str
    whole: Readings
    settings: AssetSettings
    detector: str
    # a person, who is asked before each retraining
    answer: Callable[[Incident], str | None] = lambda incident: None
    runs: list[Json] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.whole = in_time_order(self.whole)
        self.recorder, self.review = IncidentRecorder(Ledger.in_memory(), self.asset), Review()
        self.references: list[Reference] = []
        self.champion: Candidate | None = None
        self.first_live_row = 0
        self._last_trained: tuple[Array, LearnedVerdicts] | None = None  # its rows and verdicts

    def replay(self, every: str, first: str | None = None) -> Iterator[Json]:
        """Replay the history, and yield each retraining as it is done.

        `first` is the history that the first model gets. A replay that was broken off goes on from
        its last turn.
        """
        ends = self._turns(every, first)
        self.first_live_row = ends[0]
        for end in [end for end in ends if end > self.review.rows]:
            history = replace(self.whole.take(slice(end)), labels=None)
            self._review(history)
            if end < len(self.whole):
                try:
                    decision = self._retrain(history)
                except SensorgraphError as error:
                    # as a failed run does, it leaves the champion in place
                    if self.champion is None:
                        raise SensorgraphError(
                            f"the first model cannot be trained, so raise --first. {error}"
                        ) from None
                    decision = GateDecision("failed", str(error))
                run = {
                    "time": self.review.reviewed,
                    "decision": decision.outcome,
                    "reason": decision.reason,
                }
                self.runs.append(
                    run
                    | {"trained_until": self.champion and self.champion.model.preparation.period[1]}
                )
                yield self.runs[-1]

    def incidents(self) -> list[Incident]:
        return self.recorder.ledger.incidents(self.asset)

    def result(
        self, faults: Sequence[LoggedFault] | None = None, warning: str | None = None
    ) -> Json:
        """Report the replay. An incident up to `warning` before one of the logged `faults` warns of
        it.
        """
        incidents = self.incidents()
        shown = [for_user(incident) for incident in incidents]
        live, metrics = self.whole.take(slice(self.first_live_row, None)), None
        clock = self.whole.clock[self.first_live_row :]
        if live.labels is not None:
            metrics = incident_metrics(incidents, clock, live.labels, live.interval)
            for entry, is_false in zip(shown, are_false(incidents, clock, live.labels).tolist()):
                entry["false"] = is_false
        period = {"start": self.whole.moment(clock[0]), "end": self.whole.moment(clock[-1])}
        result: Json = {"asset": self.asset, "detector": self.detector, **period}
        result |= {"runs": self.runs, "incidents": shown, "metrics": metrics}
        if faults is not None:
            ticks = (
                microseconds(warning) // (UNTIMED_STEP if self.whole.time is None else 1)
                if warning
                else 0
            )
            for entry, incident, warns in zip(shown, incidents, warns_of(incidents, faults, ticks)):
                entry["false"] = entry.get("false", incident.kind != "data") and not warns.any()
            result["faults"] = fault_report(incidents, faults, ticks, self.whole, clock)
            result["told_by_chance"] = share_told_by_chance(incidents, ticks, clock)
        return result

    def _turns(self, every: str, first: str | None) -> list[int]:
        """Return the number of rows that each run has."""
        clock, unit = self.whole.clock, UNTIMED_STEP if self.whole.time is None else 1
        span, step = int(clock[-1] - clock[0]), max(microseconds(every) // unit, 1)
        begin = (
            microseconds(first) // unit
            if first
            else min(microseconds(FIRST_TRAINING) // unit, (span + 1) // 2)
        )
        if begin > span:
            raise SensorgraphError(
                f"{self.whole.source}: the history is not longer than {first}. Lower --first."
            )
        if (span - begin) // step > MOST_TURNS:
            raise SensorgraphError(
                f"that would be {(span - begin) // step:,} retrainings. Raise --every."
            )
        ends = np.searchsorted(clock, np.arange(clock[0] + begin, clock[-1] + 1, step))
        return sorted({*ends.tolist(), len(clock)})

    def _review(self, history: Readings) -> None:
        ledger, review = self.recorder.ledger, self.review
        if self.champion:
            champion = self.champion.model
            self.references = with_reference(self.references, champion.relation_model.reference)
            review.drift = review_new_rows(self.recorder, champion, history, review)
            review.trained_to = champion.preparation.period[1]
        review.reviewed, review.rows = history.moment(history.clock[-1]), len(history)
        for incident in ledger.incidents(self.asset):
            if incident.needs_answer and (verdict := self.answer(incident)):
                ledger.mark(incident.id, verdict)
        self.recorder.adopt(self.settings.retraining.adopt_after)
        review.take_from_ledger(ledger, self.asset)

    def _retrain(self, history: Readings) -> GateDecision:
        settings = self.settings
        feedback = self.review.feedback(history, settings.retraining.exclude_alarms)
        selection = select(history, settings.prepare, feedback)
        answered = {name: answer for name, answer in selection.feedback.verdicts.items() if answer}
        if self.champion and self._last_trained:
            same_rows = np.array_equal(np.flatnonzero(selection.normal), self._last_trained[0])
            same_answers = answered == self._last_trained[1]
            if same_answers and same_rows:
                return GateDecision("kept", "there is nothing new to learn from")
            if same_answers and settings.retraining.waits(self.review.drift):
                return GateDecision("kept", "the new data has not drifted")
        self._last_trained = np.flatnonzero(selection.normal), answered
        challenger, decision = self._challenge(selection)
        if decision.outcome == "promoted":
            self.champion = challenger
            self.recorder.ledger.follow_champion(
                self.asset, challenger.model.preparation.learned_verdicts
            )
        return decision

    def _challenge(self, selection: Selection) -> tuple[Candidate, GateDecision]:
        settings, champion = self.settings, self.champion
        prepared = prepare(selection, settings.prepare, settings.read, settings)
        trial_rows, holdout = hold_out(selection, settings.prepare.holdout, prepared.screen)
        signals = prepared.preparation.signals
        trial = prepare(trial_rows, settings.prepare, settings.read, settings, signals)
        training = Training(settings.train)
        learned = prepared.learn_relations(settings.graph, training, self.references, trial)
        assert learned.trial is not None
        detector = settings.detector(self.detector)
        challenger = Candidate(
            Model.trained_on(prepared, learned.model, detector, settings.calibration),
            Model.trained_on(trial, learned.trial, detector, settings.calibration),
        )
        metrics = assess(
            *EvaluationData(None, holdout).compared(challenger), settings.evaluation
        ).metrics
        entrant = Entrant(self.detector, metrics, lambda: challenger, lambda: prepared.history)
        defender = None
        if champion:
            checks = IncidentChecks(self.review.incidents, [selection.history])
            gate = Gate(
                champion.model,
                lambda: champion.trial,
                holdout,
                checks,
                settings.evaluation,
                settings.promotion,
            )
            defender = Defender(self.detector, lambda: gate)
        choice = choose(
            [entrant],
            defender,
            holdout,
            settings.promotion,
            settings.calibration.budget,
            settings.evaluation.seed,
        )
        decision = (
            choice.decisions[-1][1]
            if choice.decisions
            else GateDecision("refused", choice.blind[0][1])
        )
        # Live, a person would promote a model that waits.
        return challenger, replace(
            decision, outcome="promoted"
        ) if decision.outcome == "waiting" else decision
