"""Fit a score rule and a threshold on held-out normal errors, and apply them to a stream."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass

import numpy as np

from sensorgraph.calibration.alarms import Alarms, AlarmTracker, Limits
from sensorgraph.calibration.habit_rule import HabitRule
from sensorgraph.calibration.recipe import ErrorChannel, Recipe
from sensorgraph.calibration.rules import RULES, Rule
from sensorgraph.calibration.settings import CalibrationSettings, Method
from sensorgraph.calibration.smoothing import ScoreSmoother, Smoothing
from sensorgraph.calibration.thresholds import choose_threshold
from sensorgraph.core.arrays import BLOCK, column_quantiles, enough_rows, thinned
from sensorgraph.core.ewma import smooth
from sensorgraph.core.stretches import blocks
from sensorgraph.core.types import Array, Json
from sensorgraph.evidence.bursts import AssetTraits, BurstModel
from sensorgraph.signals.habits.habits import HabitRows
from sensorgraph.signals.timing.pace import Pace

SLOW_SPANS = 20  # a time scale is used only if history holds this many of it
FOLDS, STRETCH_ROWS, MOST_STRETCHES = 3, 50, 99
# What a sensor has long been adding is mostly not news, so it does not hide the cause of a new
# alarm.
STANDING_ROWS, STANDING_SHARE = 300, 0.9


@dataclass(frozen=True)
class Calibration:
    recipe: Recipe
    rule: Rule
    gathering: Smoothing
    limits: Limits
    method: Method
    budget: float
    merge_gap: int
    usual_parts: Array  # [sensors] what each sensor adds to a normal score
    high_contribution: Array  # [sensors] reached in only one normal row of a hundred
    bursts: BurstModel
    false_incidents: float  # a month
    habit_rule: HabitRule
    # Of a borrowed model, each [sensors, channels]: what is taken off an error, and by what the
    # rest is divided.
    error_adjustment: tuple[Array, Array] | None = None

    def budget_warning(self) -> str | None:
        """Say why the budget of false incidents cannot be promised, if it cannot."""
        replays, budget = self.bursts.replays, self.false_incidents
        if not replays:
            return "The threshold for an incident is estimated. Retrain to have it measured."
        months = replays[0].months
        promise = f"{budget:g} false incident{'s' * (budget != 1)} a month"
        in_history = max(
            replay.incidents_at(threshold)
            for replay, threshold in zip(replays, self.bursts.thresholds)
        )
        if in_history > 2 * budget * months + 1:
            return (
                f"The history itself would have given {in_history:,} incidents in "
                f"{_days(months)}, against a budget of {promise}. If they were no faults, expect "
                "more like them until you dismiss one of each kind."
            )
        if months * budget < 1:
            return (
                f"The history is too short to promise {promise}: the threshold for an incident is "
                f"extrapolated from {_days(months)} of rows, and it takes {_days(1 / budget)} to "
                "check it."
            )
        return None

    def to_json(self) -> Json:
        return {
            "method": self.method,
            "budget": self.budget,
            "merge_gap": self.merge_gap,
            "limits": asdict(self.limits),
            "recipe": asdict(self.recipe),
            "gathering": asdict(self.gathering),
            "usual_parts": self.usual_parts.tolist(),
            "high_contribution": self.high_contribution.tolist(),
            "error_adjustment": self.error_adjustment
            and [array.tolist() for array in self.error_adjustment],
            "false_incidents": self.false_incidents,
            "bursts": self.bursts.to_json(),
            "habit_rule": self.habit_rule.to_json(),
            "statistics": {name: array.tolist() for name, array in self.rule.statistics.items()},
        }

    @classmethod
    def from_json(cls, stored: Json, channels: Sequence[ErrorChannel]) -> "Calibration":
        recipe, adjustment = Recipe(**stored["recipe"]), stored["error_adjustment"]
        rule = RULES[recipe.rule](recipe, channels)
        rule.statistics = {name: np.array(values) for name, values in stored["statistics"].items()}
        return cls(
            recipe,
            rule,
            Smoothing(**stored["gathering"]),
            Limits(**stored["limits"]),
            stored["method"],
            stored["budget"],
            stored["merge_gap"],
            np.array(stored["usual_parts"]),
            np.array(stored["high_contribution"]),
            BurstModel.from_json(stored["bursts"]),
            stored["false_incidents"],
            HabitRule.from_json(stored["habit_rule"]),
            adjustment and (np.array(adjustment[0]), np.array(adjustment[1])),
        )


def _days(months: float) -> str:
    return f"{30 * months:,.0f} days" if months > 0.1 else f"{30 * 24 * months:.2g} hours"


def calibrate(
    errors: Array,
    starts: Array,
    channels: Sequence[ErrorChannel],
    recipe: Recipe,
    method: Method,
    settings: CalibrationSettings,
    traits: AssetTraits | None = None,
) -> Calibration:
    """Fit a score rule, a threshold and an incident threshold on held-out errors.

    `errors` is [rows, sensors, channels]; `starts` marks each row that begins a segment.
    """

    def fitted(rows: Array) -> Rule:
        rule = RULES[recipe.rule](recipe, channels)
        sample = errors[thinned(rows, enough_rows(errors.shape[1]))]
        rule.fit(sample, recipe.shrinkage if settings.shrinkage is None else settings.shrinkage)
        return rule

    rule = fitted(np.arange(len(errors)))
    scores, parts = _out_of_sample(errors, fitted) if rule.statistics else _applied(rule, errors)
    traits = traits or AssetTraits(
        Pace(None), np.zeros(errors.shape[1], bool), HabitRows.none(len(errors))
    )
    habits, habit_rows = traits.habits, traits.habit_rows
    habit_rule = HabitRule.weighing(scores, habit_rows, habits.error_columns, traits.scores_habits)
    habit_rule.apply(scores, parts, habit_rows)
    habit_rule = habit_rule.allowing_for(parts, habit_rows.occasions)
    in_full = parts.copy() if len(habit_rule.occasions) else parts
    habit_rule.allow(scores, parts, habit_rows.occasions)
    bursts = BurstModel.fit(parts, in_full, starts, traits, settings.false_incidents)

    slow = settings.slow_rows if len(scores) >= SLOW_SPANS * (settings.slow_rows or 0) else None
    gathering = Smoothing.fit(recipe, scores, settings.fast_rows, slow)
    evidence = ScoreSmoother(gathering, errors.shape[1])
    for first, end in blocks(starts, BLOCK):
        if starts[first]:
            evidence.reset()
        scores[first:end], parts[first:end] = evidence.push(scores[first:end], parts[first:end])

    limits = Limits(
        choose_threshold(scores, method, settings, recipe.margin),
        float(np.median(scores)),
        settings.min_duration,
        settings.release_share,
        settings.drift_window,
        settings.max_lift if method == "drift" else 0.0,
    )
    usual = parts.mean(0, dtype=float)
    high = column_quantiles(parts, 0.99) - STANDING_SHARE * usual
    return Calibration(
        recipe,
        rule,
        gathering,
        limits,
        method,
        settings.budget,
        settings.merge_gap,
        usual,
        high,
        bursts,
        settings.false_incidents,
        habit_rule,
    )


def _out_of_sample(errors: Array, fitted: Callable[[Array], Rule]) -> tuple[Array, Array]:
    """Score each row under a rule that was fitted without it.

    A rule flatters its own rows, and the threshold would be low.

    The folds take turns in short stretches, so that each sees every season, as the rule that ships
    does.
    """
    stretches = int(np.clip(len(errors) // STRETCH_ROWS, FOLDS, MOST_STRETCHES))
    fold_of = np.arange(len(errors)) * stretches // len(errors) % FOLDS
    scores, parts = np.empty(len(errors)), np.empty(errors.shape[:2], np.float32)
    for fold in range(FOLDS):
        own = fold_of == fold
        scores[own], parts[own] = _applied(fitted(np.flatnonzero(~own)), errors[own])
    return scores, parts


def _applied(rule: Rule, errors: Array) -> tuple[Array, Array]:
    scores, parts = np.empty(len(errors)), np.empty(errors.shape[:2], np.float32)
    for first in range(0, len(errors), BLOCK):
        scores[first : first + BLOCK], parts[first : first + BLOCK] = rule.apply(
            errors[first : first + BLOCK]
        )
    return scores, parts


class ErrorScorer:
    """Applies a `Calibration` to one stream of errors."""

    STATE = ("evidence", "alarm_tracker", "standing")

    def __init__(self, calibration: Calibration) -> None:
        self.calibration = calibration
        self.evidence = ScoreSmoother(calibration.gathering, len(calibration.usual_parts))
        self.alarm_tracker = AlarmTracker(calibration.limits)
        self.standing = calibration.usual_parts.copy()

    def reset(self) -> None:
        self.evidence.reset()
        self.alarm_tracker.reset()

    def push(self, errors: Array, habit_rows: HabitRows) -> "ScoredErrors":
        """Score consecutive rows of one segment."""
        if adjustment := self.calibration.error_adjustment:
            errors = (errors - adjustment[0]) / adjustment[1]
        row_scores, row_parts = self.calibration.rule.apply(errors)
        row_scores = row_scores.copy()  # it may be a view of the parts
        self.calibration.habit_rule.apply(row_scores, row_parts, habit_rows)
        score, parts = self.evidence.push(row_scores, row_parts)
        contribution = smooth(parts, self.standing, 1 / STANDING_ROWS)
        contribution *= -STANDING_SHARE
        contribution += parts
        return ScoredErrors(score, contribution, self.alarm_tracker.push(score), row_parts)


@dataclass(frozen=True)
class ScoredErrors:
    score: Array
    contribution: Array  # [rows, columns] to the score, beyond what each has long been adding
    alarms: Alarms
    parts: Array  # [rows, columns] of each row's own score, before any averaging
