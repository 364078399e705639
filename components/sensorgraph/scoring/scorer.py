"""The one path that scores rows, in constant memory. A batch is a stream with one chunk.

intake -> timeline -> scaling -> window -> judge -> events and incidents
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from sensorgraph.calibration.calibrate import Calibration, Judge
from sensorgraph.detectors.contract import Detector
from sensorgraph.preparation.prepare import Preparation, block_rows
from sensorgraph.preparation.scaling import Scaling
from sensorgraph.preparation.stillness import FreezeWatch
from sensorgraph.preparation.timeline import Steps, Timeline
from sensorgraph.reading.readings import Readings, iso, tick_of
from sensorgraph.reading.stretches import run_lengths
from sensorgraph.scoring.causes import Causes
from sensorgraph.scoring.diagnosis import Diagnosis
from sensorgraph.scoring.events import EventTracker
from sensorgraph.scoring.intake import Intake
from sensorgraph.scoring.relations import Relations
from sensorgraph.scoring.scores import Scores
from sensorgraph.scoring.watch.feed import FeedWatch
from sensorgraph.scoring.watch.news import News
from sensorgraph.scoring.watch.tracker import IncidentTracker, Seen
from sensorgraph.scoring.window import Window
from sensorgraph.workspace.storage import Array, Json

KEPT_EVENTS = 1000
THAW_ROWS = 20  # the jump with which a frozen feed catches up is no fault of the plant


class Scorer:
    def __init__(
        self,
        preparation: Preparation,
        detector: Detector[Any],
        calibration: Calibration,
        kept_events: int | None = KEPT_EVENTS,
        first_row: int = 0,
    ) -> None:
        """Rows without times are numbered from `first_row`."""
        self.preparation = preparation
        self.signals, self.sensors = preparation.signals, preparation.sensors
        self.rows_seen = first_row
        self.intake = Intake(self.signals, preparation.timing)
        self.timeline = Timeline(self.signals, preparation.timing)
        self.freezes = FreezeWatch(preparation.stillness, len(self.signals.columns))
        self.scaling = Scaling(preparation.scaler)
        self.window = Window(detector)
        self.judge = Judge(calibration)
        self.causes = Causes(preparation.scaler, self.signals.owners) if calibration.weighs_causes else None
        relations = Relations(detector.graph, preparation.scaler)
        self.diagnosis = Diagnosis(self.signals, relations, calibration.high_contribution, self._moment)
        self.events = EventTracker(self.diagnosis, calibration.merge_gap, kept_events)
        news = News(calibration, detector.channels, preparation)
        self.tracker = IncidentTracker(preparation, news, self.diagnosis, self.causes, kept_events)
        self.feed = FeedWatch(preparation, self._moment, kept_events)
        self.since_frozen = THAW_ROWS

    def push(self, readings: Readings, final: bool = False) -> Scores:
        """An answer for each row, in the order given. A model that resamples answers for each closed period.

        `final` closes the last period too.
        """
        readings = self.intake.accept(readings)
        order = np.argsort(readings.clock, kind="stable")
        if not (np.diff(order) < 0).any():
            return self._push_in_order(readings, final)
        scores = self._push_in_order(readings.take(order), final)
        return scores if self.preparation.timing.resample else scores.take(np.argsort(order))

    def flush(self) -> Scores:
        values = np.empty((0, len(self.sensors)), np.float32)
        time = np.empty(0, np.int64) if self.intake.timed else None
        return self.push(Readings(self.sensors, values, time, utc=self.intake.utc), final=True)

    def incidents(self) -> list[Json]:
        """Oldest first."""
        return sorted([*self.tracker.incidents(), *self.feed.incidents()], key=lambda found: tick_of(found["start"]))

    def newest(self) -> int | str | None:
        return None if self.feed.newest is None else self._moment(self.feed.newest)

    def _push_in_order(self, readings: Readings, final: bool) -> Scores:
        steps = self.timeline.push(readings, final)
        scores = self._score(steps)
        self.rows_seen += len(readings)
        return scores if steps.kept.all() else self._with_refused_rows(scores, readings, steps)

    def _with_refused_rows(self, scores: Scores, readings: Readings, steps: Steps) -> Scores:
        """Late and repeated rows get an answer too, though no score."""
        refused = self._unscored(readings.clock[~steps.kept], "late")
        refused.status[steps.repeated[~steps.kept]] = "repeated"
        if self.preparation.timing.resample:  # a repeated row has gone into its period
            return refused.take(refused.status == "late").followed_by(scores)
        kept_then_refused = np.argsort(~steps.kept, kind="stable")
        return scores.followed_by(refused).take(np.argsort(kept_then_refused))

    def _score(self, steps: Steps) -> Scores:
        rows, usable = steps.readings, steps.usable
        clock = rows.clock + self.rows_seen if rows.time is None else rows.clock
        scores = self._unscored(clock, "warming_up")
        scores.observed[:] = self.signals.decode(rows.values)
        if rows.labels is not None:
            scores.labels[:] = rows.labels
        frozen = self.freezes.push(rows.values)
        telling = self._thawed(frozen) & ~steps.empty
        self.feed.push(clock, scores.timed, np.isnan(scores.observed), frozen, steps.empty, steps.off)
        for block, after_break in _blocks(rows, usable):
            if after_break:
                self._interrupt()
            if usable[block.start]:
                self._score_block(scores.take(block), rows.values[block], steps.empty[block], telling[block])
        scores.status[frozen] = "frozen"
        scores.status[steps.empty | ~usable] = "no_data"
        scores.status[steps.off] = "machine_off"
        return scores

    def _thawed(self, frozen: Array) -> Array:
        since = run_lengths(~frozen, before=self.since_frozen)
        self.since_frozen = min(int(since[-1]), THAW_ROWS) if len(since) else self.since_frozen
        return since >= THAW_ROWS

    def _interrupt(self) -> None:
        self.window.clear()
        self.judge.reset()
        self.diagnosis.reset()
        self.events.close()
        self.tracker.interrupt()

    def _score_block(self, out: Scores, columns: Array, empty: Array, telling: Array) -> None:
        """Fill in `out`, a view of consecutive rows of one segment. Only `telling` rows count towards incidents."""
        columns = np.ascontiguousarray(columns)
        scaled, doubt = self.scaling.push(columns)
        errors = self.window.push(scaled, doubt)
        if errors is None:
            return
        warmed_up = slice(-len(errors.values), None)
        out, empty, telling, scaled = out.take(warmed_up), empty[warmed_up], telling[warmed_up], scaled[warmed_up]
        unclipped = self.preparation.scaler.scale(columns[warmed_up])
        judged = self.judge.push(errors.values)
        score, contribution, alarms = judged.score, judged.contribution, judged.alarms

        # An empty row is filled from the past, to keep the window whole. Its score is not shown.
        out.score[:] = np.where(empty, np.nan, score)
        out.threshold[:] = np.where(empty, np.nan, alarms.threshold)
        out.alarm[:] = alarms.alarm & ~empty
        out.shifted[:] = alarms.shifted & ~empty
        expected = np.full(unclipped.shape, np.nan) if errors.expected is None else errors.expected
        if self.causes:
            values = np.where(missing, scaled, unclipped) if (missing := np.isnan(unclipped)).any() else unclipped
            contribution = self.causes.weighed(contribution, values)
            expected = self.causes.expected(expected, values, contribution, alarms.alarm | alarms.shifted)
        out.contribution[:] = self.signals.by_sensor(contribution)
        out.expected[:] = self.signals.decode(self.preparation.scaler.unscale(expected))
        onsets = self.diagnosis.onsets(out)
        self.events.push(replace(out, score=score), unclipped, onsets)
        if telling.any():
            seen = Seen(out, errors.values, judged.parts, scaled, unclipped, doubt[warmed_up], onsets)
            changed = self.tracker.push(seen if telling.all() else seen.take(telling))
            if self.preparation.reference:  # a format 1 model keeps its statuses
                out.shifted[telling] |= changed & ~out.alarm[telling]
        out.status[:] = _statuses(out)

    def _unscored(self, clock: Array, status: str) -> Scores:
        return Scores.unscored(clock, status, self.sensors, self.intake.timed, self.intake.utc, self.signals.own_dtype)

    def _moment(self, tick: int) -> int | str:
        return iso(tick, self.intake.utc) if self.intake.timed else int(tick)


def _blocks(rows: Readings, usable: Array) -> Iterator[tuple[slice, bool]]:
    """Stretches of bounded size, each all usable or all not, and whether a break comes before it."""
    assert rows.starts is not None
    breaks = rows.starts | ~usable
    breaks[1:] &= usable[1:] | usable[:-1]  # many unusable rows in a row are one break
    even_cuts = [*range(0, len(rows), block_rows(rows.sensors)), len(rows)]
    for first, end in pairwise(np.union1d(np.flatnonzero(breaks), even_cuts)):
        yield slice(first, end), bool(breaks[first])


def _statuses(scored: Scores) -> Array:
    statuses = np.array(["ok", "shifted"], object)[scored.shifted.astype(int)]
    missing = np.isnan(scored.observed)
    for row in np.flatnonzero(missing.any(1)):
        names = "|".join(scored.sensors[sensor] for sensor in np.flatnonzero(missing[row]))
        statuses[row] = f"shifted; missing: {names}" if scored.shifted[row] else f"missing: {names}"
    return statuses
