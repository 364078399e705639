"""Merge alarms into events, and say for each which sensors and relations broke. Memory is constant."""

from collections import deque
from collections.abc import Callable

import numpy as np

from sensorgraph.calibration.calibrate import Calibration
from sensorgraph.preparation.kinds.signals import Signals
from sensorgraph.reading.stretches import last_true, runs
from sensorgraph.scoring.relations import Relations
from sensorgraph.scoring.scores import Scores
from sensorgraph.workspace.storage import Array, Json

LISTED_SENSORS = 10
LISTED_RELATIONS = 5
LEAST_SHARE = 0.1  # of an event, for a sensor to be named as first, or as the end of a broken relation
BROKEN = 3.0  # standard deviations of the pair's normal scatter
NEVER = np.iinfo(np.int64).max


class _Event:
    def __init__(self, start: int, sensors: int, edges: int) -> None:
        self.start = self.end = self.peak = start
        self.rows = self.alarm_rows = 0
        self.peak_score, self.peak_threshold = -np.inf, 0.0
        self.contribution, self.deviations = np.zeros(sensors), np.zeros(edges)
        self.onset = np.full(sensors, NEVER)
        # Each sensor's values at the row where it contributed most.
        self.strongest, self.observed, self.expected = np.full((3, sensors), -np.inf)

    def add(self, rows: Scores, part: slice, onsets: Array, deviations: Array) -> None:
        score, contribution = rows.score[part], rows.contribution[part]
        self.end, self.rows = int(rows.clock[part][-1]), self.rows + len(score)
        self.alarm_rows += int(rows.alarm[part].sum())
        if score.max() > self.peak_score:
            top = part.start + int(score.argmax())
            self.peak, self.peak_score, self.peak_threshold = (
                int(rows.clock[top]),
                rows.score[top],
                rows.threshold[top],
            )
        self.contribution += contribution.sum(0, dtype=float)
        self.deviations += deviations
        self.onset = np.minimum(self.onset, onsets[part].min(0))
        self._keep_worst_values(contribution, rows.observed[part], rows.expected[part])

    def _keep_worst_values(self, contribution: Array, observed: Array, expected: Array) -> None:
        # A state's return to what was expected may add most to the score, and explains nothing.
        strength = np.where(observed == expected, np.minimum(contribution, 0), contribution)
        cells = strength.argmax(0), np.arange(strength.shape[1])
        stronger = strength[cells] > self.strongest
        for kept, new in [(self.strongest, strength), (self.observed, observed), (self.expected, expected)]:
            kept[stronger] = new[cells][stronger]


class EventTracker:
    def __init__(
        self,
        signals: Signals,
        relations: Relations,
        calibration: Calibration,
        moment: Callable[[int], int | str],
        kept: int | None,
    ) -> None:
        """It remembers the latest `kept` events. `moment` writes a tick of the clock as users do."""
        self.signals, self.sensors = signals, signals.sensors
        self.relations, self.moment = relations, moment
        self.high = signals.by_sensor(calibration.high_contribution)  # a sensor deviates while it adds more
        self.merge_gap = calibration.merge_gap
        self.ended: deque[Json] = deque(maxlen=kept)
        self.ended_in_all = 0
        self.event: _Event | None = None
        self.quiet = 0  # rows since the last alarm
        self.onset = np.full(len(self.sensors), NEVER)

    def push(self, rows: Scores, scaled: Array) -> None:
        done, onsets = 0, self._onsets(rows)
        for start, end in runs(rows.alarm | rows.shifted):
            self._wait(start - done)
            self.event = self.event or _Event(int(rows.clock[start]), len(self.sensors), len(self.relations.weights))
            self.event.add(rows, slice(start, end), onsets, self.relations.squared_deviations(scaled[start:end]))
            self.quiet, done = 0, end
        self._wait(len(rows) - done)

    def interrupt(self) -> None:
        """A break in the data ends the event."""
        self.onset = np.full(len(self.sensors), NEVER)
        self._close()

    def latest(self, after: int = 0) -> list[Json]:
        """Oldest first, without the first `after` that ever ended. The last may be `ongoing`."""
        forgotten = self.ended_in_all - len(self.ended)
        ended = list(self.ended)[max(after - forgotten, 0) :]
        return [*ended, self._describe(self.event, ongoing=True)] if self.event else ended

    def _wait(self, rows: int) -> None:
        self.quiet += rows
        if self.quiet > self.merge_gap:
            self._close()

    def _close(self) -> None:
        if self.event:
            self.ended.append(self._describe(self.event, ongoing=False))
            self.ended_in_all += 1
        self.event = None

    def _onsets(self, rows: Scores) -> Array:
        """[rows, sensors]: when each sensor's present deviation began, which may be before the alarm."""
        deviating = rows.contribution > self.high
        calm = last_true(~deviating)
        began = rows.clock[(calm + 1).clip(max=len(calm) - 1)]
        onsets = np.where(deviating, np.where(calm < 0, np.minimum(began, self.onset), began), NEVER)
        self.onset = onsets[-1].copy()
        return onsets

    def _describe(self, event: _Event, ongoing: bool) -> Json:
        shares = event.contribution.clip(0) / max(event.contribution.clip(0).sum(), 1e-12)
        ranked = [i for i in np.argsort(-shares, kind="stable")[:LISTED_SENSORS] if shares[i] > 0]
        involved = (shares >= LEAST_SHARE) | (np.arange(len(shares)) == shares.argmax())
        early = [i for i in ranked if involved[i] and event.onset[i] != NEVER]
        return {
            "start": self.moment(event.start),
            "end": self.moment(event.end),
            "peak": self.moment(event.peak),
            "ongoing": ongoing,
            "alarm_rows": event.alarm_rows,
            "shifted_rows": event.rows - event.alarm_rows,
            "severity": _number(event.peak_score / event.peak_threshold) if event.peak_threshold > 0 else None,
            "first_sensor": self.sensors[min(early, key=lambda i: event.onset[i])] if early else None,
            "sensors": [
                {
                    "sensor": self.sensors[i],
                    "kind": self.signals.kind(self.sensors[i]).name,
                    "share": round(float(shares[i]), 4),
                    "expected": self._shown(i, event.expected[i]),
                    "observed": self._shown(i, event.observed[i]),
                    "since": None if event.onset[i] == NEVER else self.moment(event.onset[i]),
                }
                for i in ranked
            ],
            "relations": self._broken(event, involved),
        }

    def _shown(self, sensor: int, value: float) -> float | str | None:
        return self.signals.kind(self.sensors[sensor]).show(value) if np.isfinite(value) else None

    def _broken(self, event: _Event, involved: Array) -> list[Json]:
        relations, deviation = self.relations, np.sqrt(event.deviations / event.rows)
        broken = np.flatnonzero((deviation >= BROKEN) & (involved[relations.source] | involved[relations.target]))
        pairs: dict[frozenset[str], Json] = {}
        for edge in sorted(broken, key=lambda edge: -deviation[edge] * relations.weights[edge]):
            source, target = self.sensors[relations.source[edge]], self.sensors[relations.target[edge]]
            entry = {"source": source, "target": target, "deviation": round(float(deviation[edge]), 1)}
            pairs.setdefault(frozenset([source, target]), entry)
        return list(pairs.values())[:LISTED_RELATIONS]


def _number(value: float) -> float | None:
    return float(f"{value:.6g}") if np.isfinite(value) else None
