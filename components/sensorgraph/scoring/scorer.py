"""The one path that scores rows, in constant memory. A batch is a stream with one chunk.

input checks -> timeline -> data checks -> scores -> events and incidents
"""

from collections import deque
from collections.abc import Collection
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from sensorgraph.calibration.calibrate import Calibration
from sensorgraph.core.readings import Readings
from sensorgraph.core.scores import Scores
from sensorgraph.core.time import iso, tick_of
from sensorgraph.core.types import Array
from sensorgraph.detectors.contract import Detector
from sensorgraph.incidents.detection.burst_rows import ScoredRows
from sensorgraph.incidents.detection.causes import Causes
from sensorgraph.incidents.detection.data_checks import CheckedRows, DataChecks
from sensorgraph.incidents.detection.data_incidents import (
    DataIncidentTracker,
    Failure,
    without_stuck,
)
from sensorgraph.incidents.detection.deviation import Deviation, Suspect
from sensorgraph.incidents.detection.deviations import Background, Day
from sensorgraph.incidents.detection.diagnosis import Diagnosis, EvidenceTotals
from sensorgraph.incidents.detection.open_incident import OpenIncident
from sensorgraph.incidents.detection.relations import Relations
from sensorgraph.incidents.detection.tracker import IncidentTracker
from sensorgraph.incidents.incident import (
    BrokenRelation,
    Incident,
    IncidentState,
    Scope,
    SensorEvidence,
    TrendPoint,
    Verdict,
)
from sensorgraph.preparation.preparation import Preparation
from sensorgraph.preparation.timing.timeline import RegularRows, Timeline
from sensorgraph.scoring.events import EventTracker
from sensorgraph.scoring.input_checks import InputChecker
from sensorgraph.scoring.row_scorer import Block, RowScorer

KEPT_EVENTS = 1000
# All that a scorer's state holds beside arrays and plain values.
RECORDS = (
    *(Readings, Background, Day, Deviation, Suspect, EvidenceTotals, OpenIncident, Failure),
    *(Incident, IncidentState, SensorEvidence, BrokenRelation, TrendPoint, Verdict, Scope),
)


class Scorer:
    STATE = (
        *("rows_seen", "input_checker", "timeline", "checks", "row_scorer", "causes"),
        *("diagnosis", "events", "tracker", "feed"),
    )

    def __init__(
        self,
        preparation: Preparation,
        detector: Detector[Any],
        calibration: Calibration,
        kept_events: int | None = KEPT_EVENTS,
        first_row: int = 0,
    ) -> None:
        """Start a stream. Rows without times are numbered from `first_row`."""
        self.preparation = preparation
        self.signals, self.sensors = preparation.signals, preparation.sensors
        self.rows_seen = first_row
        self.input_checker = InputChecker(self.signals, preparation.timing)
        self.timeline = Timeline(self.signals, preparation.timing)
        self.checks = DataChecks(preparation)
        self.row_scorer = RowScorer(preparation, detector, calibration)
        self.causes = Causes(preparation)
        relations = Relations(detector.graph, preparation.scaler)
        self.diagnosis = Diagnosis(
            self.signals, relations, calibration.high_contribution, self._moment
        )
        self.events = EventTracker(self.diagnosis, calibration.merge_gap, kept_events)
        self.tracker = IncidentTracker(
            preparation, calibration, self.diagnosis, self.causes, kept_events
        )
        self.feed = DataIncidentTracker(preparation, self._moment, kept_events)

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
        return sorted(
            [*without_stuck(self.tracker.incidents(), of_data), *of_data],
            key=lambda found: tick_of(found.start),
        )

    def forget(self, names: Collection[str]) -> None:
        """Drop those of some incidents that nothing more can join."""
        self.tracker.closed = deque(
            (one for one in self.tracker.closed if one.id not in names), self.tracker.closed.maxlen
        )
        self.feed.forget(names)

    def _push_in_order(self, readings: Readings, final: bool) -> Scores:
        steps = self.timeline.push(readings, final)
        scores = self._score(steps)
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
        rows, usable = steps.readings, steps.usable
        clock = rows.clock + self.rows_seen if rows.time is None else rows.clock
        scores = self._unscored(clock, "warming_up")
        scores.observed[:] = self.signals.decode(rows.values)
        if rows.labels is not None:
            scores.labels[:] = rows.labels
        checked = self.checks.push(steps)
        self.feed.push(clock, steps, scores.observed, checked.problems)
        if (garbled := checked.problems["garbled"]).any():
            rows = replace(rows, values=np.where(garbled, np.nan, rows.values))
            scores.observed[:] = self.signals.decode(rows.values)
        with closing(self.row_scorer.push(rows, usable, steps.filled)) as blocks:
            for block in blocks:
                if isinstance(block, Block):
                    self._fill_in(scores.take(block.rows), block, steps.empty[block.rows], checked)
                else:
                    self._interrupt()
        scores.status[checked.problems["frozen"]] = "frozen"
        scores.status[steps.empty | ~usable] = "no_data"
        scores.status[steps.off] = "machine_off"
        return scores

    def _interrupt(self) -> None:
        self.diagnosis.reset()
        self.events.close()
        self.tracker.interrupt()

    def _fill_in(self, out: Scores, block: Block, empty: Array, checked: CheckedRows) -> None:
        """Write a block's results, and pass them on to events and incidents.

        `out` is a view of the block's rows.
        """
        judged, scaled, unclipped = block.judged, block.scaled, block.unclipped
        score, contribution, alarms = judged.score, judged.contribution, judged.alarms

        # An empty row is filled from the past, to keep the window whole. Its score is not shown.
        out.score[:] = np.where(empty, np.nan, score)
        out.threshold[:] = np.where(empty, np.nan, alarms.threshold)
        out.alarm[:] = alarms.alarm & ~empty
        out.shifted[:] = alarms.shifted & ~empty
        expected = self.preparation.scaler.unscale(block.expected)
        values = (
            np.where(missing, scaled, unclipped)
            if (missing := np.isnan(unclipped)).any()
            else unclipped
        )
        contribution = self.causes.weighed(contribution, values)
        if (alarming := alarms.alarm | alarms.shifted).any():
            expected[alarming] = self.causes.expected(
                block.values[alarming], block.sources[alarming], contribution[alarming]
            )
        out.contribution[:] = self.signals.by_sensor(contribution)
        out.expected[:] = self.signals.decode(expected)
        onsets = self.diagnosis.onsets(out)
        self.events.push(replace(out, score=score), unclipped, onsets)
        distrusted, off_pace = checked.distrusted[block.rows], checked.off_pace[block.rows]
        shifted = self.tracker.push(
            ScoredRows(
                out,
                block.values,
                judged.parts,
                scaled,
                unclipped,
                block.uncertainty,
                block.unread,
                block.sources,
                distrusted,
                off_pace,
                onsets,
            )
        )
        out.shifted[:] |= shifted & ~out.alarm & ~empty
        out.status[:] = _statuses(out)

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


def _statuses(scored: Scores) -> Array:
    statuses = np.array(["ok", "shifted"], object)[scored.shifted.astype(int)]
    missing = np.isnan(scored.observed)
    for row in np.flatnonzero(missing.any(1)):
        names = "|".join(scored.sensors[sensor] for sensor in np.flatnonzero(missing[row]))
        statuses[row] = f"shifted; missing: {names}" if scored.shifted[row] else f"missing: {names}"
    return statuses
