"""Say which sensors and relations broke in some rows, for an event."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sensorgraph.core.scores import Scores
from sensorgraph.core.stretches import last_true
from sensorgraph.core.types import Array, Json
from sensorgraph.incidents.incident import LEAST_SHARE, BrokenRelation, SensorEvidence
from sensorgraph.relations.graph import Graph
from sensorgraph.signals.kinds.signals import Signals

LISTED_SENSORS = 10
LISTED_RELATIONS, EDGES_OF_A_SENSOR = 5, 3
BROKEN = 3.0  # standard deviations of the target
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

    def __init__(self, start: int, sensors: int) -> None:
        self.start = self.end = self.peak = start
        self.rows = self.alarm_rows = 0
        self.peak_score, self.peak_threshold = -np.inf, 0.0
        self.contribution = np.zeros(sensors)
        self.squared_z = np.zeros(sensors)
        self.hidden_rows = np.zeros(sensors, int)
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

    def add(self, rows: Scores, part: slice, onsets: Array) -> None:
        """Add some rows. Each sensor is shown at the row where its contribution is largest."""
        score, contribution = rows.score[part], rows.contribution[part]
        self.end, self.rows = int(rows.clock[part][-1]), self.rows + len(score)
        self.alarm_rows += int(rows.alarm[part].sum())
        if score.max() > self.peak_score:
            top = part.start + int(score.argmax())
            self.peak = int(rows.clock[top])
            self.peak_score = rows.score[top]
            self.peak_threshold = rows.threshold[top]
        self.contribution += contribution.sum(0, dtype=float)
        self.onset = np.minimum(self.onset, onsets[part].min(0))
        self._keep_worst_values(contribution, rows.observed[part], rows.expected[part])

    def add_residuals(self, sizes: Array, hidden: Array) -> None:
        """Add the size of z in those rows, and whether it was hidden, both [rows, sensors]."""
        self.squared_z += (sizes**2).sum(0, dtype=float)
        self.hidden_rows += hidden.sum(0)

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
        graph: Graph,
        high_contribution: Array,
        moment: Callable[[int], int | str],
        moment_of_time: Callable[[int], int | str],
    ) -> None:
        """Prepare to describe a stream's rows.

        `moment` writes a tick of the clock as users do, and `moment_of_time` some microseconds.
        """
        self.signals, self.sensors = signals, signals.sensors
        self.moment = moment
        self.moment_of_time = moment_of_time
        self.sources, self.targets = graph.edge_index()
        self.high = signals.by_sensor(high_contribution)  # a sensor deviates while it adds more
        self.reset()

    def reset(self) -> None:
        self.onset = np.full(len(self.sensors), NEVER)

    def tally(self, start: int) -> EvidenceTotals:
        return EvidenceTotals(start, len(self.sensors))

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
                hidden=bool(2 * tally.hidden_rows[i] > tally.rows),
            )
            for i in ranked
        )
        return Cause(
            severity=_number(tally.peak_score / tally.peak_threshold)
            if tally.peak_threshold > 0
            else None,
            sensors=sensors,
            first_sensor=self.sensors[min(early, key=lambda i: tally.onset[i])] if early else None,
            relations=self.broken(np.sqrt(tally.squared_z / tally.rows), involved),
        )

    def shown(self, sensor: int, value: float) -> float | str | None:
        return self.signals.kind(self.sensors[sensor]).show(value) if np.isfinite(value) else None

    def by_sensor(self, z: Array) -> Array:
        """Return the size of each sensor's z, from [..., columns]. An unknown one has none."""
        return np.asarray(np.sqrt(self.signals.by_sensor(np.nan_to_num(z).astype(float) ** 2)))

    def broken(
        self, sizes: Array, involved: Array, least: float = BROKEN
    ) -> tuple[BrokenRelation, ...]:
        """List the strongest edges into the `involved` sensors whose z has at least some size."""
        edges = np.flatnonzero((involved & (sizes > least))[self.targets])
        by_size = np.argsort(-sizes[self.targets[edges]], kind="stable")
        pairs: dict[frozenset[str], BrokenRelation] = {}
        for edge in edges[by_size]:
            source = self.sensors[self.sources[edge]]
            target = self.sensors[self.targets[edge]]
            if sum(known.target == target for known in pairs.values()) < EDGES_OF_A_SENSOR:
                size = round(float(sizes[self.targets[edge]]), 1)
                pairs.setdefault(frozenset([source, target]), BrokenRelation(source, target, size))
        return tuple(pairs.values())[:LISTED_RELATIONS]


def _number(value: float) -> float | None:
    return float(f"{value:.6g}") if np.isfinite(value) else None
