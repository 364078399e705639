"""Score rows as they arrive, in constant memory. Batch scoring is one such stream with one chunk."""

import logging
from collections import deque
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from sensorgraph.calibration.calibrate import Judge
from sensorgraph.data.preparation import block_rows
from sensorgraph.data.readings import UNKNOWN, Readings, iso, key, last_true, match_sensors
from sensorgraph.data.scaling import Scaling
from sensorgraph.data.timeline import Steps, Timeline
from sensorgraph.errors import SensorgraphError, listed
from sensorgraph.evaluation.diagnosis import EventTracker, Relations
from sensorgraph.scores import Scores
from sensorgraph.storage import Array, Json

if TYPE_CHECKING:
    from sensorgraph.model import Model

log = logging.getLogger("sensorgraph")

KEPT_EVENTS = 1000


class Stream:
    def __init__(self, model: "Model", kept_events: int | None = KEPT_EVENTS, first_row: int = 0) -> None:
        self._model, calibration, scaler = model, model.calibration, model.preparation.scaler
        self._timeline = Timeline(model.sensors, model.preparation.timing)
        self._scaling = Scaling(scaler)
        self._judge = Judge(calibration)
        relations = Relations(model.graph.edge_index(), np.array([edge.weight for edge in model.graph.edges]), scaler)
        self._tracker = EventTracker(
            model.sensors, relations, calibration.high_contribution, calibration.merge_gap, self._moment
        )
        self._ended: deque[Json] = deque(maxlen=kept_events)
        self._signed = np.array([channel.signed for channel in model.detector.channels])
        # The segment's last rows, scaled, and the doubt in them.
        self._tail = self._tail_doubt = np.empty((0, len(model.sensors)), np.float32)
        self._rows, self._scored = first_row, 0
        self.ended = 0  # how many events have ended
        self._clock: tuple[bool, bool] | None = None  # whether rows have times, and a zone
        self._warned: set[str] = set()
        self._last_frame: Any = None

    def push(self, rows: Any) -> Any:
        """Score the next rows of a pandas or Polars frame. A model that resamples answers as periods close."""
        self._last_frame = rows
        return like(rows, self.advance(self._model.read(rows)))

    def flush(self) -> Any:
        """Score the period that is still open. Only a model that resamples has one."""
        timed, utc = self._clock or (True, False)
        values = np.empty((0, len(self._model.sensors)), np.float32)
        nothing = Readings(self._model.sensors, values, np.empty(0, np.int64) if timed else None, utc=utc)
        return like(self._last_frame, self.advance(nothing, final=True))

    @property
    def events(self) -> list[Json]:
        """The latest events, oldest first. The last may be `ongoing`."""
        return [*self._ended, *self._tracker.ongoing()]

    def events_after(self, ended: int) -> list[Json]:
        return [*list(self._ended)[max(len(self._ended) - (self.ended - ended), 0) :], *self._tracker.ongoing()]

    @property
    def newest(self) -> int | None:
        return self._timeline.latest

    def _end(self, events: list[Json]) -> None:
        self._ended += events
        self.ended += len(events)

    def advance(self, readings: Readings, final: bool = False) -> Scores:
        readings = self._accept(readings)
        order = np.argsort(readings.clock, kind="stable")
        shuffled = bool((np.diff(order) < 0).any())
        readings = readings.take(order) if shuffled else readings
        steps = self._timeline.push(readings, final)
        scores = self._score(steps)
        self._rows += len(readings)
        if not steps.kept.all():
            refused = self._unscored(readings.clock[~steps.kept], "late")
            refused.status[steps.repeated[~steps.kept]] = "repeated"
            if self._timeline.timing.resample:
                return refused.take(refused.status == "late").followed_by(scores)
            scores = scores.followed_by(refused).take(np.argsort(np.argsort(~steps.kept, kind="stable")))
        return scores.take(np.argsort(order)) if shuffled and not self._timeline.timing.resample else scores

    def _accept(self, readings: Readings) -> Readings:
        """Refuse rows that are not this model's, before any state changes."""
        sensors, source = self._model.sensors, readings.source
        timing = self._timeline.timing
        if timing.on_change and set(map(key, readings.sensors)) <= set(map(key, sensors)):
            readings = readings.select(sensors)  # a tag that has not changed is absent, not dead
        absent, unknown = match_sensors(sensors, readings)
        if absent:
            self._warn(f"{source}: there is no column for {listed(absent)}. The other sensors are scored.")
        if unknown:
            self._warn(f"{source}: unknown sensor {listed(unknown)} is not part of the model, and is left out.")
        clock = (readings.time is not None, readings.utc)
        if self._clock not in (None, clock):
            raise SensorgraphError(
                f"{source}: only some of the stream's rows have times, or a time zone. Send all alike."
            )
        if len(readings) > 10 and timing.interval and (step := readings.interval):
            too_fine = not timing.resample and step < timing.interval / 1.5
            if too_fine or (step > 1.5 * timing.interval and not timing.on_change):
                self._warn(
                    f"{source}: rows come every {step / 1e6:g} s, but the model learned a step of "
                    f"{timing.interval / 1e6:g} s. Its scores will not be reliable."
                )
        if len(readings) and (clock[0] or not timing.resample):
            self._clock = clock
        return readings.select(sensors)

    def _warn(self, message: str) -> None:
        if message not in self._warned and len(self._warned) < 100:
            self._warned.add(message)
            log.warning("%s", message)

    def _moment(self, tick: int) -> int | str:
        timed, utc = self._clock or (False, False)
        return iso(tick, utc) if timed else int(tick)

    def _unscored(self, clock: Array, status: str) -> Scores:
        return Scores.unscored(clock, status, self._model.sensors, *(self._clock or (True, False)))

    def _score(self, steps: Steps) -> Scores:
        rows, usable = steps.readings, steps.usable
        assert rows.starts is not None
        scores = self._unscored(rows.clock + (self._rows if rows.time is None else 0), "warming_up")
        scores.observed[:] = rows.values
        scores.labels[:] = UNKNOWN if rows.labels is None else rows.labels
        breaks = rows.starts | ~usable
        breaks[1:] &= usable[1:] | usable[:-1]
        cuts = np.union1d(np.flatnonzero(breaks), [*range(0, len(rows), block_rows(rows.sensors)), len(rows)])
        for first, end in pairwise(cuts):
            if breaks[first]:
                self._tail = self._tail_doubt = self._tail[:0]
                self._judge.reset()
                self._end(self._tracker.interrupt())
            if usable[first]:
                self._score_run(scores.take(slice(first, end)), steps.empty[first:end])
        scores.status[steps.empty | ~usable] = "no_data"
        scores.status[steps.off] = "machine_off"
        return scores

    def _score_run(self, out: Scores, empty: Array) -> None:
        """Fill in `out`, a view of consecutive rows of one segment."""
        model, context = self._model, self._model.detector.context
        scaled, doubt = self._scaling.push(out.observed)
        values, doubt = np.vstack([self._tail, scaled]), np.vstack([self._tail_doubt, doubt])
        tail = slice(max(len(values) - context, 0), None)
        self._tail, self._tail_doubt = values[tail].copy(), doubt[tail].copy()
        if (count := len(values) - context) <= 0:
            return
        out, empty = out.take(slice(-count, None)), empty[-count:]
        errors = model.detector.errors(values, self._scored)
        self._scored += count
        score, out.contribution[:], alarms = self._judge.push(self._discount(errors.values, doubt))

        out.score[:], out.threshold[:] = np.where(empty, np.nan, [score, alarms.threshold])
        out.alarm[:], out.shifted[:] = alarms.alarm & ~empty, alarms.shifted & ~empty
        if errors.expected is not None:
            out.expected[:] = model.preparation.scaler.unscale(errors.expected)
        out.status[:] = np.where(out.shifted, "shifted", "ok")
        missing = np.isnan(out.observed)
        for row in np.flatnonzero(missing.any(1)):
            names = "|".join(model.sensors[sensor] for sensor in np.flatnonzero(missing[row]))
            out.status[row] = "shifted; " * int(out.shifted[row]) + f"missing: {names}"
        self._end(self._tracker.push(replace(out, score=score)))

    def _discount(self, errors: Array, doubt: Array) -> Array:
        """Forgive as much error as rounding explains, and all of it while a window holds a missing value."""
        if not doubt.any():
            return errors
        context = len(doubt) - len(errors)
        gap = last_true(np.isinf(doubt))[context:]
        recent_gap = gap >= np.arange(len(errors))[:, None]
        slack = np.where(recent_gap, 0, doubt[context:])[..., None] * self._signed
        return np.where(recent_gap[..., None], np.nan, errors - errors.clip(-slack, slack))


def like(source: Any, scores: Scores) -> Any:
    """A pandas frame for pandas input, and otherwise a Polars frame."""
    frame = scores.to_frame()
    if not type(source).__module__.startswith("pandas"):
        return frame
    import pandas as pd

    columns: Json = {column.name: column.to_numpy() for column in frame}
    if scores.utc:
        columns["timestamp"] = pd.DatetimeIndex(columns["timestamp"], tz="UTC")
    return pd.DataFrame(columns, source.index if len(frame) == len(source) else None)
