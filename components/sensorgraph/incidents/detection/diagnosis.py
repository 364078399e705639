"""Say which sensors and relations broke in some rows, for an event or an incident."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sensorgraph.core.scores import Scores
from sensorgraph.core.stretches import last_true
from sensorgraph.core.types import Array, Json
from sensorgraph.incidents.detection.relations import Relations
from sensorgraph.incidents.incident import LEAST_SHARE, BrokenRelation, SensorEvidence
from sensorgraph.preparation.kinds.signals import Signals

LISTED_SENSORS = 10
LISTED_RELATIONS = 5
BROKEN = 3.0  # standard deviations of the pair's normal scatter
NEVER = np.iinfo(np.int64).max


@dataclass(frozen=True)
class Cause:
    """The sensors and relations that broke, and how badly."""

    severity: float | None
    sensors: tuple[SensorEvidence, ...]
    first_sensor: str | None
    relations: tuple[BrokenRelation, ...]


class EvidenceTotals:
    """Running totals of some rows' evidence, to describe them later."""

    def __init__(self, start: int, sensors: int, edges: int) -> None:
        self.start = self.end = self.peak = start
        self.rows = self.alarm_rows = 0
        self.peak_score, self.peak_threshold = -np.inf, 0.0
        self.contribution, self.deviations = np.zeros(sensors), np.zeros(edges)
        self.onset = np.full(sensors, NEVER)
        # Each sensor's values at its worst row.
        self.strongest, self.observed, self.expected = np.full((3, sensors), -np.inf)

    @property
    def shares(self) -> Array:
        return np.asarray(self.contribution.clip(0) / max(self.contribution.clip(0).sum(), 1e-12))

    @property
    def involved(self) -> Array:
        shares = self.shares
        return np.asarray((shares >= LEAST_SHARE) | (np.arange(len(shares)) == shares.argmax()))

    def add(
        self,
        rows: Scores,
        part: slice,
        onsets: Array,
        deviations: Array,
        worst_by: Array | None = None,
    ) -> None:
        """Add some rows. Each sensor is shown at the row where `worst_by` is largest: by default,
        its contribution.
        """
        score, contribution = rows.score[part], rows.contribution[part]
        self.end, self.rows = int(rows.clock[part][-1]), self.rows + len(score)
        self.alarm_rows += int(rows.alarm[part].sum())
        if score.max() > self.peak_score:
            top = part.start + int(score.argmax())
            self.peak = int(rows.clock[top])
            self.peak_score = rows.score[top]
            self.peak_threshold = rows.threshold[top]
        self.contribution += contribution.sum(0, dtype=float)
        self.deviations += deviations
        self.onset = np.minimum(self.onset, onsets[part].min(0))
        self._keep_worst_values(
            contribution if worst_by is None else worst_by, rows.observed[part], rows.expected[part]
        )

    def _keep_worst_values(self, contribution: Array, observed: Array, expected: Array) -> None:
        # A state's return to what was expected may add most to the score, and explains nothing.
        strength = np.where(observed == expected, np.minimum(contribution, 0), contribution)
        cells = strength.argmax(0), np.arange(strength.shape[1])
        stronger = strength[cells] > self.strongest
        for kept, new in [
            (self.strongest, strength),
            (self.observed, observed),
            (self.expected, expected),
        ]:
            kept[stronger] = new[cells][stronger]


class Diagnosis:
    STATE = ("onset",)

    def __init__(
        self,
        signals: Signals,
        relations: Relations,
        high_contribution: Array,
        moment: Callable[[int], int | str],
    ) -> None:
        """Prepare to describe a stream's rows. `moment` writes a tick of the clock as users do."""
        self.signals, self.sensors = signals, signals.sensors
        self.relations, self.moment = relations, moment
        self.high = signals.by_sensor(high_contribution)  # a sensor deviates while it adds more
        self.reset()

    def reset(self) -> None:
        self.onset = np.full(len(self.sensors), NEVER)

    def tally(self, start: int) -> EvidenceTotals:
        return EvidenceTotals(start, len(self.sensors), len(self.relations.weights))

    def onsets(self, rows: Scores) -> Array:
        """Find when each sensor's present deviation began, which may be before the alarm, as [rows,
        sensors].
        """
        deviating = rows.contribution > self.high
        sensor, row = deviating.T.nonzero()  # few, and sorted into each sensor's runs
        continues = (np.diff(row, prepend=-2) == 1) & (np.diff(sensor, prepend=-1) == 0)
        first = row[last_true(~continues)]
        onsets = np.full(deviating.shape, NEVER)
        onsets[row, sensor] = np.minimum(
            rows.clock[first], np.where(first == 0, self.onset[sensor], NEVER)
        )
        self.onset = onsets[-1].copy()
        return onsets

    def event(self, tally: EvidenceTotals, ongoing: bool) -> Json:
        """Describe a run of alarms, as `Model.explain` gives it."""
        cause = self.cause(tally)
        return {
            "start": self.moment(tally.start),
            "end": self.moment(tally.end),
            "peak": self.moment(tally.peak),
            "ongoing": ongoing,
            "alarm_rows": tally.alarm_rows,
            "shifted_rows": tally.rows - tally.alarm_rows,
            "severity": cause.severity,
            "first_sensor": cause.first_sensor,
            "sensors": [entry.to_json() for entry in cause.sensors],
            "relations": [dict(vars(relation)) for relation in cause.relations],
        }

    def cause(self, tally: EvidenceTotals) -> Cause:
        shares, involved = tally.shares, tally.involved
        ranked = [i for i in np.argsort(-shares, kind="stable")[:LISTED_SENSORS] if shares[i] > 0]
        early = [i for i in ranked if involved[i] and tally.onset[i] != NEVER]
        sensors = tuple(
            SensorEvidence(
                sensor=self.sensors[i],
                kind=self.signals.kind(self.sensors[i]).name,
                share=round(float(shares[i]), 4),
                expected=self.shown(i, tally.expected[i]),
                observed=self.shown(i, tally.observed[i]),
                since=None if tally.onset[i] == NEVER else self.moment(tally.onset[i]),
            )
            for i in ranked
        )
        return Cause(
            severity=_number(tally.peak_score / tally.peak_threshold)
            if tally.peak_threshold > 0
            else None,
            sensors=sensors,
            first_sensor=self.sensors[min(early, key=lambda i: tally.onset[i])] if early else None,
            relations=self.broken(tally.deviations / tally.rows, involved),
        )

    def shown(self, sensor: int, value: float) -> float | str | None:
        return self.signals.kind(self.sensors[sensor]).show(value) if np.isfinite(value) else None

    def broken(self, mean_squared_deviations: Array, involved: Array) -> tuple[BrokenRelation, ...]:
        relations, deviation = self.relations, np.sqrt(mean_squared_deviations)
        broken = np.flatnonzero(
            (deviation >= BROKEN) & (involved[relations.source] | involved[relations.target])
        )
        pairs: dict[frozenset[str], BrokenRelation] = {}
        for edge in sorted(broken, key=lambda edge: -deviation[edge] * relations.weights[edge]):
            source = self.sensors[relations.source[edge]]
            target = self.sensors[relations.target[edge]]
            entry = BrokenRelation(source, target, round(float(deviation[edge]), 1))
            pairs.setdefault(frozenset([source, target]), entry)
        return tuple(pairs.values())[:LISTED_RELATIONS]


def _number(value: float) -> float | None:
    return float(f"{value:.6g}") if np.isfinite(value) else None
