"""Check that arriving rows are this model's, before any state changes."""

import logging

from sensorgraph.core.errors import SensorgraphError, listed
from sensorgraph.core.names import key
from sensorgraph.core.readings import Readings, match_sensors
from sensorgraph.core.time import SECOND
from sensorgraph.signals.kinds.signals import Signals
from sensorgraph.signals.settings import Timing
from sensorgraph.signals.timing.pace import STEP_TOLERANCE

log = logging.getLogger("sensorgraph")

MOST_WARNINGS = 100


class InputChecker:
    """Checks one stream's rows. The first ones settle whether the stream has times, and a zone."""

    STATE = ("timed", "utc", "_clock_is_settled")

    def __init__(self, signals: Signals, timing: Timing) -> None:
        self.signals, self.sensors, self.timing = signals, signals.sensors, timing
        self.timed, self.utc = True, False
        self._clock_is_settled = False
        self._warned: set[str] = set()

    def accept(self, readings: Readings) -> Readings:
        """Check rows, and return them with the model's sensors in the model's order."""
        self.check_sensors(readings)
        self._check_clock(readings)
        self._check_step(readings)
        return readings.select(self.sensors)

    def check_sensors(self, readings: Readings) -> None:
        if self.timing.on_change and set(map(key, readings.sensors)) <= set(map(key, self.sensors)):
            return  # a tag that has not changed is absent, not dead
        absent, unknown = match_sensors(self.sensors, readings)
        if absent:
            self._warn(
                readings, f"there is no column for {listed(absent)}. The other sensors are scored."
            )
        if unknown:
            self._warn(
                readings,
                f"unknown sensor {listed(unknown)} is not part of the model, and is left out.",
            )

    def _check_clock(self, readings: Readings) -> None:
        timed = readings.time is not None
        if self._clock_is_settled and (timed, readings.utc) != (self.timed, self.utc):
            raise SensorgraphError(
                f"{readings.source}: only some of the stream's rows have times, or a time zone. "
                "Send all alike."
            )
        will_be_refused = self.timing.resample and not timed
        if len(readings) and not will_be_refused:
            self.timed, self.utc, self._clock_is_settled = timed, readings.utc, True

    def _check_step(self, readings: Readings) -> None:
        learned = self.timing.interval
        if not learned or not (step := readings.evident_interval):
            return
        too_fine = step < learned / STEP_TOLERANCE and not self.timing.resample
        too_coarse = step > learned * STEP_TOLERANCE and not self.timing.on_change
        if too_fine or too_coarse:
            self._warn(
                readings,
                f"rows come every {step / SECOND:g} s, but the model learned a step of "
                f"{learned / SECOND:g} s. Its scores will not be reliable.",
            )

    def _warn(self, readings: Readings, text: str) -> None:
        message = f"{readings.source}: {text}"
        if message not in self._warned and len(self._warned) < MOST_WARNINGS:
            self._warned.add(message)
            log.warning("%s", message)
