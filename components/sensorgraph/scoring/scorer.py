"""The one path that scores rows, in constant memory. A batch is a stream with one chunk.

input checks -> timeline -> data checks -> scores -> events and incidents
"""

from collections import deque
from collections.abc import Collection
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from sensorgraph.calibration.calibrate import Calibration, ScoredErrors
from sensorgraph.core.ewma import smooth
from sensorgraph.core.readings import Readings
from sensorgraph.core.scores import Scores
from sensorgraph.core.states import words_by_code
from sensorgraph.core.time import iso, tick_of
from sensorgraph.core.types import Array
from sensorgraph.detectors.contract import Detector
from sensorgraph.evidence.explanation import Explanation, Suspect
from sensorgraph.evidence.finding import Deviation
from sensorgraph.evidence.log import Log
from sensorgraph.evidence.totals import Totals
from sensorgraph.incidents.detection.blame import weighed
from sensorgraph.incidents.detection.data_incidents import (
    DataIncidentTracker,
    Failure,
    without_stuck,
)
from sensorgraph.incidents.detection.diagnosis import Diagnosis, EvidenceTotals
from sensorgraph.incidents.detection.grouping import OpenIncident
from sensorgraph.incidents.detection.row_findings import RowFinding
from sensorgraph.incidents.detection.tracker import IncidentTracker
from sensorgraph.incidents.incident import (
    BrokenRelation,
    Forecast,
    Incident,
    IncidentState,
    PriorityChange,
    Scope,
    SensorEvidence,
    TrendPoint,
    Verdict,
)
from sensorgraph.incidents.silences import is_learned_as_ordinary
from sensorgraph.relations.excuses import with_excuses
from sensorgraph.relations.isolation import Isolation, isolate_outliers
from sensorgraph.relations.model import RelationModel
from sensorgraph.scoring.events import EventTracker
from sensorgraph.scoring.input_checks import InputChecker
from sensorgraph.scoring.row_scorer import RowScorer
from sensorgraph.signals.checks import DataChecks
from sensorgraph.signals.rows import Quality, Rows
from sensorgraph.signals.timing.timeline import RegularRows, Timeline

KEPT_EVENTS = 1000
BLAME_ROWS = 30
KEPT_WORDS = 1000
# All that a scorer's state holds beside arrays and plain values.
RECORDS = (
    *(Readings, Rows, Log, Totals, Deviation, RowFinding, Explanation, Suspect),
    *(EvidenceTotals, OpenIncident, Failure, Forecast, PriorityChange),
    *(Incident, IncidentState, SensorEvidence, BrokenRelation, TrendPoint, Verdict, Scope),
)


class Scorer:
    STATE = (
        *("rows_seen", "input_checker", "timeline", "checks", "row_scorer", "blame"),
        *("diagnosis", "events", "tracker", "feed", "words"),
    )

    def __init__(
        self,
        relations: RelationModel,
        detector: Detector[Any],
        calibration: Calibration,
        kept_events: int | None = KEPT_EVENTS,
        first_row: int = 0,
        explains: bool = True,
    ) -> None:
        """Start a stream. Rows without times are numbered from `first_row`.

        Unless it `explains`, it finds no events, which is faster.
        """
        self.relations = relations
        self.explains = explains
        self.preparation = preparation = relations.preparation
        self.signals, self.sensors = preparation.signals, preparation.sensors
        self.rows_seen = first_row
        self.input_checker = InputChecker(self.signals, preparation.timing)
        self.timeline = Timeline(self.signals, preparation.timing)
        self.checks = DataChecks(preparation, relations.habit_sources)
        self.row_scorer = RowScorer(relations, detector, calibration)
        self.blame = np.zeros(len(self.signals.columns))  # each one's recent contribution
        self.diagnosis = Diagnosis(
            self.signals,
            relations.graph,
            calibration.high_contribution,
            self._moment,
            self._moment_of_time,
        )
        self.events = EventTracker(self.diagnosis, calibration.merge_gap, kept_events)
        self.tracker = IncidentTracker(relations, calibration, self.diagnosis, kept_events)
        self.feed = DataIncidentTracker(preparation, self._moment, kept_events)
        self.dismissals = [Scope.from_json(saw) for saw in preparation.dismissals]
        self.words: dict[float, str] = {}  # for the codes of the states that have lately been read

    def push(self, readings: Readings, final: bool = False) -> Scores:
        """Score each row, in the order given.

        A model that resamples answers for each closed period.

        `final` closes the last period too.
        """
        readings = self.input_checker.accept(readings)
        order = np.argsort(readings.clock, kind="stable")
        if not (np.diff(order) < 0).any():
            return self._push_in_order(readings, final)
        scores = self._push_in_order(readings.take(order), final)
        return scores if self.preparation.timing.resample else scores.take(np.argsort(order))

    def flush(self) -> Scores:
        values = np.empty((0, len(self.sensors)), np.float32)
        time = np.empty(0, np.int64) if self.input_checker.timed else None
        return self.push(
            Readings(self.sensors, values, time, utc=self.input_checker.utc), final=True
        )

    def incidents(self) -> list[Incident]:
        """Return the incidents so far, oldest first."""
        of_data = self.feed.incidents()
        interval = self.preparation.pace.step if self.input_checker.timed else None
        of_machine = [
            incident
            for incident in without_stuck(self.tracker.incidents(), of_data)
            if not is_learned_as_ordinary(replace(incident, interval=interval), self.dismissals)
        ]
        return sorted([*of_machine, *of_data], key=lambda found: tick_of(found.start))

    def forget(self, names: Collection[str]) -> None:
        """Drop those of some incidents that nothing more can join."""
        self.tracker.closed = deque(
            (one for one in self.tracker.closed if one.id not in names), self.tracker.closed.maxlen
        )
        self.feed.forget(names)

    def _push_in_order(self, readings: Readings, final: bool) -> Scores:
        steps = self.timeline.push(readings, final)
        for codes in readings.states.values():
            self.words |= words_by_code(codes)
        scores = self._score(steps)
        self.words = dict(list(self.words.items())[-KEPT_WORDS:])
        self.rows_seen += len(readings)
        return scores if steps.kept.all() else self._with_refused_rows(scores, readings, steps)

    def _with_refused_rows(self, scores: Scores, readings: Readings, steps: RegularRows) -> Scores:
        """Add the late and repeated rows, which get a status and no score."""
        refused = self._unscored(readings.clock[~steps.kept], "late")
        refused.status[steps.repeated[~steps.kept]] = "repeated"
        if self.preparation.timing.resample:  # a repeated row has gone into its period
            return refused.take(refused.status == "late").followed_by(scores)
        return scores.interleaved(refused, steps.kept)

    def _score(self, steps: RegularRows) -> Scores:
        rows = with_excuses(self.relations, self.checks.push(steps, self.rows_seen))
        scores = self._unscored(rows.clock, "warming_up")
        scores.observed[:] = self.signals.decode(steps.readings.values)
        if steps.readings.labels is not None:
            scores.labels[:] = steps.readings.labels
        self.feed.push(rows, steps, scores.observed)
        if rows.has(Quality.GARBLED).any():
            scores.observed[:] = self.signals.decode(rows.values)
        if not rows.timed:  # incidents count such rows as a minute each
            rows = replace(rows, clock=rows.clock * self.preparation.pace.step)
        done = 0
        with closing(self.row_scorer.push(rows)) as stretches:
            for span, judged in stretches:
                self._watch_unscored(rows, slice(done, span.start))
                done = span.stop if judged else span.start
                if judged is None:
                    self._interrupt()
                else:
                    self._fill_in(scores.take(span), rows.take(span), judged, steps.empty[span])
        self._watch_unscored(rows, slice(done, None))
        scores.status[rows.all_have(Quality.FROZEN)] = "frozen"
        scores.status[steps.empty | ~rows.usable] = "no_data"
        scores.status[steps.off] = "machine_off"
        return scores

    def _watch_unscored(self, rows: Rows, span: slice) -> None:
        """Look for incidents in the rows of a span while the detector is warming up."""
        if (usable := rows.usable[span]).any():
            self.tracker.push(rows.take(span).take(usable), None, self.words)

    def _interrupt(self) -> None:
        self.diagnosis.reset()
        self.events.close()
        self.tracker.interrupt()

    def _fill_in(self, out: Scores, rows: Rows, judged: ScoredErrors, empty: Array) -> None:
        """Write the results of some rows into their view `out`, and find events and incidents."""
        # An empty row is filled from the past, to keep the window whole. Its score is not shown.
        out.score[:] = np.where(empty, np.nan, judged.score)
        out.threshold[:] = np.where(empty, np.nan, judged.alarms.threshold)
        out.alarm[:] = judged.alarms.alarm & ~empty
        out.shifted[:] = judged.alarms.shifted & ~empty
        contribution = weighed(judged.contribution, rows.values, self.preparation.scaler)
        out.contribution[:] = self.signals.by_sensor(contribution)
        shifted, isolations = self.tracker.push(rows, judged, self.words)
        if self.explains:
            onsets = self.diagnosis.onsets(out)
            blame = smooth(contribution, self.blame, 1 / BLAME_ROWS)
            sizes, hidden = self._expect(out, rows, isolations, blame)
            self.events.push(replace(out, score=judged.score), onsets, sizes, hidden)
        out.shifted[:] |= shifted & ~out.alarm & ~empty
        out.status[:] = _statuses(out, rows.has(Quality.NEW_STATE))

    def _expect(
        self, out: Scores, rows: Rows, isolations: list[Isolation], blame: Array
    ) -> tuple[Array, Array]:
        """Write the expected values of the rows that belong to events.

        Returns:
            For those rows, the size of each sensor's z, and whether it was hidden.
        """
        flagged = np.flatnonzero(out.alarm | out.shifted)
        if not len(flagged):
            return flagged, flagged
        residuals, hidden = isolate_outliers(
            self.relations, rows.take(flagged), isolations, blame[flagged]
        )
        out.expected[flagged] = self.signals.decode(residuals.expected)
        return self.diagnosis.by_sensor(residuals.z), hidden[:, : len(self.sensors)]

    def _unscored(self, clock: Array, status: str) -> Scores:
        return Scores.unscored(
            clock,
            status,
            self.sensors,
            self.input_checker.timed,
            self.input_checker.utc,
            self.signals.own_dtype,
        )

    def _moment(self, tick: int) -> int | str:
        return iso(tick, self.input_checker.utc) if self.input_checker.timed else int(tick)

    def _moment_of_time(self, time: int) -> int | str:
        return self._moment(
            time if self.input_checker.timed else time // self.preparation.pace.step
        )


def _statuses(scored: Scores, is_new_state: Array) -> Array:
    statuses = np.array(["ok", "shifted"], object)[scored.shifted.astype(int)]
    missing = np.isnan(scored.observed) & ~is_new_state[:, : len(scored.sensors)]
    for row in np.flatnonzero(missing.any(1)):
        names = "|".join(scored.sensors[sensor] for sensor in np.flatnonzero(missing[row]))
        statuses[row] = f"shifted; missing: {names}" if scored.shifted[row] else f"missing: {names}"
    return statuses
