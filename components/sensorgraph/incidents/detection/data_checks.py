"""Find the readings that say nothing about the machine, before any of them is judged."""

from dataclasses import dataclass

import numpy as np

from sensorgraph.core.stretches import run_lengths
from sensorgraph.core.types import Array
from sensorgraph.incidents.incident import DataProblem
from sensorgraph.preparation.frozen_feed import FrozenFeedDetector
from sensorgraph.preparation.kinds.measurement import USUAL_CODES
from sensorgraph.preparation.preparation import Preparation
from sensorgraph.preparation.stuck import StuckDetector
from sensorgraph.preparation.timing.pace import STEP_TOLERANCE
from sensorgraph.preparation.timing.timeline import RegularRows

# times a sensor's largest reading, where it is no measurement. Real faults reach a thousand ranges
WILD = 1e5
FAR = 1  # ranges beyond a sensor's history, where a value that loggers use as an error code is one
RECOVERY_ROWS = 20  # the jump with which a sensor comes back is no fault of the machine


@dataclass(frozen=True)
class CheckedRows:
    problems: dict[DataProblem, Array]  # [rows, columns], or [rows] for one of the whole feed
    distrusted: Array  # [rows, columns] it has a problem, or has just had one
    off_pace: Array  # [rows] they come at another rate than the model learned, or have just done so


class DataChecks:
    """Checks one stream of rows."""

    STATE = ("freezes", "sticking", "last_time", "odd_steps", "sound_rows")

    def __init__(self, preparation: Preparation) -> None:
        signals, scaler, self.timing = preparation.signals, preparation.scaler, preparation.timing
        columns = len(signals.columns)
        self.freezes = FrozenFeedDetector(preparation.stillness, columns)
        self.sticking = StuckDetector(preparation.stuck, columns)
        self.origins = signals.origins
        self.largest = np.abs(scaler.low + signals.origins) + scaler.span
        self.near = scaler.unscale(np.array([[-FAR], [1 + FAR]]))
        self.last_time: int | None = None
        self.odd_steps = 0
        # of each column, and last of the pace
        self.sound_rows = np.full(columns + 1, RECOVERY_ROWS)

    def push(self, steps: RegularRows) -> CheckedRows:
        values = steps.readings.values
        garbled = self._garbled(values)
        stuck = self.sticking.push(values)
        frozen = self.freezes.push(values)
        stuck &= ~garbled
        rate = self._changed_rate(steps.readings.time, len(values))
        unsound = self._with_recovery(np.column_stack([garbled | stuck | frozen[:, None], rate]))
        problems: dict[DataProblem, Array] = {
            "garbled": garbled,
            "stuck": stuck,
            "frozen": frozen,
            "rate": rate,
        }
        return CheckedRows(problems, unsound[:, :-1] | steps.empty[:, None], unsound[:, -1])

    def _garbled(self, values: Array) -> Array:
        garbled: Array = (values < self.near[0]) | (values > self.near[1])
        if garbled.any():
            columns = garbled.nonzero()[1]
            sizes = np.abs(values[garbled] + self.origins[columns])
            garbled[garbled] = np.isin(sizes.astype(np.float32), USUAL_CODES) | (
                sizes > WILD * self.largest[columns]
            )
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
