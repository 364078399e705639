"""Flag the readings that say nothing about the machine, before any of them is judged."""

from collections.abc import Sequence

import numpy as np

from sensorgraph.core.arrays import block_rows
from sensorgraph.core.stretches import run_lengths
from sensorgraph.core.types import Array
from sensorgraph.signals.frozen_feed import FrozenFeedDetector
from sensorgraph.signals.habit_sources import HabitSource, HabitSourceStream
from sensorgraph.signals.kinds.measurement import is_usual_code
from sensorgraph.signals.kinds.state import State
from sensorgraph.signals.preparation import Preparation
from sensorgraph.signals.rows import Quality, Rows
from sensorgraph.signals.scaling.rounding import RoundingDetector
from sensorgraph.signals.stuck import StuckDetector
from sensorgraph.signals.timing.pace import STEP_TOLERANCE
from sensorgraph.signals.timing.timeline import RegularRows

# times a sensor's largest reading, where it is no measurement. Real faults reach a thousand ranges
WILD = 1e5
FAR = 1  # ranges beyond a sensor's history, where a value that loggers use as an error code is one
RECOVERY_ROWS = 20  # the jump with which a sensor comes back is no fault of the machine


class DataChecks:
    """Turns one stream of regular steps into `Rows`.

    Args:
        preparation: The model's.
        habit_sources: Those to compute for each row.
    """

    STATE = ("freezes", "sticking", "rounding", "sources", "last_time", "odd_steps", "sound_rows")

    def __init__(self, preparation: Preparation, habit_sources: Sequence[HabitSource]) -> None:
        signals = preparation.signals
        scaler = preparation.scaler
        columns = len(signals.columns)
        self.preparation = preparation
        self.timing = preparation.timing
        self.freezes = FrozenFeedDetector(preparation.stillness, columns)
        self.sticking = StuckDetector(preparation.stuck, columns)
        self.rounding = RoundingDetector(scaler.grids)
        self.sources = HabitSourceStream(habit_sources, signals.quantities)
        self.origins = signals.origins
        self.largest = np.abs(scaler.low + signals.origins) + scaler.span
        self.near = scaler.unscale(np.array([[-FAR], [1 + FAR]]))
        self.last_time: int | None = None
        self.odd_steps = 0
        # of each column, and last of the pace
        self.sound_rows = np.full(columns + 1, RECOVERY_ROWS)

    def push(self, steps: RegularRows, first_row: int = 0) -> Rows:
        """Check some steps. Those without times are numbered from `first_row`."""
        readings = steps.readings
        values = np.ascontiguousarray(readings.values)
        garbled = self._garbled(values)
        stuck = self.sticking.push(values) & ~garbled
        frozen = self.freezes.push(values)
        odd_rate = self._changed_rate(readings.time, len(values))
        unsound = self._with_recovery(
            np.column_stack([garbled | stuck | frozen[:, None], odd_rate])
        )
        if garbled.any():
            values = np.where(garbled, np.nan, values)

        new_state = self._new_states(steps.raw)
        if new_state.any():
            values = np.where(new_state, np.nan, values)

        quality = np.zeros(values.shape, np.uint16)
        for flag, mask in [
            (Quality.MISSING, np.isnan(values)),
            (Quality.HELD, steps.filled),
            (Quality.GARBLED, garbled),
            (Quality.STUCK, stuck),
            (Quality.FROZEN, frozen),
            (Quality.DISTRUSTED, unsound[:, :-1]),
            (Quality.DISTRUSTED, steps.empty),
            (Quality.ODD_RATE, odd_rate),
            (Quality.OFF_PACE, unsound[:, -1]),
            (Quality.NEW_STATE, new_state),
            (Quality.BEYOND_LIMIT, self._beyond_limits(values, steps.raw)),
        ]:
            if mask.any():
                quality[mask] |= flag.value

        is_doubtful = quality & (Quality.UNKNOWN | Quality.HELD).value != 0
        assert readings.starts is not None
        return Rows(
            clock=readings.clock + first_row if readings.time is None else readings.clock,
            values=values,
            raw=steps.raw,
            quality=quality,
            rounding=self._rounding(values, steps.usable),
            habit_sources=self.sources.push(readings.time, values, is_doubtful),
            starts=readings.starts,
            usable=steps.usable,
            timed=readings.time is not None,
        )

    def _new_states(self, raw: Array) -> Array:
        signals = self.preparation.signals
        is_new = np.zeros((len(raw), len(signals.columns)), bool)
        for sensor, codes in zip(signals.kept_raw, raw.T):
            if isinstance(kind := signals.kind(signals.sensors[sensor]), State):
                is_unknown = ~np.isnan(codes) & ~np.isin(codes, kind.codes)
                is_new[np.ix_(is_unknown, signals.owners == sensor)] = True
        return is_new

    def _beyond_limits(self, values: Array, raw: Array) -> Array:
        beyond = np.zeros(values.shape, bool)
        if self.preparation.limits:
            readings = self.preparation.signals.readings(values, raw)
            for sensor, limits in self.preparation.limits.items():
                beyond[:, sensor] = limits.are_crossed_by(readings[:, sensor])
        return beyond

    def _rounding(self, values: Array, usable: Array) -> Array:
        rounding = np.zeros(values.shape, np.float32)
        rows = np.flatnonzero(usable)
        size = block_rows(self.origins)
        for first in range(0, len(rows), size):
            block = rows[first : first + size]
            if (steps := self.rounding.push(values[block].astype(float))).any():
                rounding[block] = steps
        return rounding

    def _garbled(self, values: Array) -> Array:
        garbled: Array = (values < self.near[0]) | (values > self.near[1])
        if garbled.any():
            columns = garbled.nonzero()[1]
            readings = values[garbled] + self.origins[columns]
            is_wild = np.abs(readings) > WILD * self.largest[columns]
            garbled[garbled] = is_usual_code(readings) | is_wild
        return garbled

    def _changed_rate(self, times: Array | None, rows: int) -> Array:
        learned = self.timing.interval
        if (
            times is None
            or not rows
            or not learned
            or self.timing.resample
            or self.timing.on_change
        ):
            return np.zeros(rows, bool)
        steps = np.diff(
            times, prepend=times[0] - learned if self.last_time is None else self.last_time
        )
        odd = run_lengths(
            (steps > learned * STEP_TOLERANCE) | (steps < learned / STEP_TOLERANCE), self.odd_steps
        )
        self.last_time, self.odd_steps = int(times[-1]), int(odd[-1])
        return odd > 2  # fewer are lost rows

    def _with_recovery(self, unsound: Array) -> Array:
        affected = np.flatnonzero(unsound.any(0) | (self.sound_rows < RECOVERY_ROWS))
        if len(affected) and len(unsound):
            sound_rows = run_lengths(~unsound[:, affected], self.sound_rows[affected])
            unsound[:, affected], self.sound_rows[affected] = (
                sound_rows < RECOVERY_ROWS,
                sound_rows[-1],
            )
        return unsound
