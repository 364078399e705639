"""Watch the sensors that have limits for a trend towards them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sensorgraph.core.time import DAY, HOUR
from sensorgraph.core.types import Array
from sensorgraph.evidence.log import Log
from sensorgraph.evidence.statistics import LEAST_ROWS, evidence_step
from sensorgraph.evidence.view import Basis
from sensorgraph.incidents.detection.flagged_rows import Flagged
from sensorgraph.incidents.detection.forecast import INTERVAL, Crossing, forecast_crossing
from sensorgraph.incidents.detection.priority import CRITICAL, WARNING
from sensorgraph.signals.preparation import Preparation

CHECK_EVERY = 6 * HOUR
# A crossing within the first of these is critical, and within the second a warning.
SOON, IN_SIGHT = DAY, 30 * DAY
# By itself, a trend is reported once it has covered this share of the way from the history's mean.
ON_ITS_WAY = 0.25
LEAST_DURATION = 3 * DAY  # of the rows. In fewer, each morning is a trend
PRESENT = 2 * HOUR  # over which the present level or pace is taken
FURTHEST_DAYS = 3650


class SensorCrossing(NamedTuple):
    sensor: int
    limit: float
    crossing: Crossing


class Trends:
    def __init__(self, preparation: Preparation) -> None:
        self.preparation = preparation
        self.signals = preparation.signals
        self.step = evidence_step(preparation.pace.step)
        self.short_rows = max(PRESENT // self.step, LEAST_ROWS)

    def in_sight(self, log: Log, count: int, clock: Array) -> Iterator[Flagged]:
        """Check the last `count` rows of a log, and flag those of a `clock` with a forecast."""
        if not self.preparation.limits:
            return
        slots = log.times // CHECK_EVERY
        new = np.arange(max(len(slots) - count, 1), len(slots))
        for row in new[slots[new] != slots[new - 1]].tolist():
            time = int(log.times[row])
            if time - log.days[0]["others"].first < LEAST_DURATION:
                continue
            for sensor in self._on_their_way(log, row):
                found = self.crossing(sensor, log, time)
                if found and (wait := found.crossing.time - time) <= IN_SIGHT:
                    rank = CRITICAL if wait <= max(SOON, self.step) else WARNING
                    rows = np.searchsorted(clock, [time])
                    yield Flagged.of_sensor("trend", rows, sensor, len(self.signals.columns), rank)

    def _on_their_way(self, log: Log, row: int) -> Iterator[int]:
        """Yield the sensors that are worth a forecast."""
        scaler = self.preparation.scaler
        recent = log.observed[max(row + 1 - 2 * self.short_rows, 0) : row + 1]
        for sensor, limits in self.preparation.limits.items():
            mean = scaler.low[sensor] + scaler.mean[sensor] * scaler.span[sensor]
            covered = float(recent[:, sensor].mean()) - mean
            limit = limits.towards(covered)
            way = np.inf if limit is None else abs(limit - self.signals.origins[sensor] - mean)
            is_watched = not self.preparation.is_input[sensor]
            if is_watched and (sensor in self.signals.growths or abs(covered) > ON_ITS_WAY * way):
                yield sensor

    def crossing(self, sensor: int, log: Log, time: int) -> SensorCrossing | None:
        """Forecast when a sensor reaches one of its limits, from what was known at some time."""
        limits = self.preparation.limits[sensor]
        if sensor in self.signals.growths:
            return self._crossing_at_its_pace(sensor, log, time)
        if not self.signals.kind(self.signals.sensors[sensor]).is_linear:
            return None
        basis: Basis = "reference" if "reference" in log.expected else "others"
        course = log.course(sensor, basis, time)
        origin = self.signals.origins[sensor]
        for sign in (1, -1):
            limit = limits.towards(sign)
            if limit is None or not len(course.times):
                continue
            is_beyond = sign * (np.median(course.observed[-self.short_rows :]) + origin - limit) > 0
            if not is_beyond and (crossing := forecast_crossing(course, limit - origin, sign)):
                return SensorCrossing(sensor, limit, crossing)
        return None

    def _crossing_at_its_pace(self, sensor: int, log: Log, time: int) -> SensorCrossing | None:
        """Forecast a level that always grows, such as a disk's fill, by its present pace."""
        rows = np.flatnonzero((log.times <= time) & ~np.isnan(log.observed[:, sensor]))
        rows = rows[-self.short_rows :]
        if not len(rows):
            return None
        paces = np.quantile(log.observed[rows, sensor], [0.5, *INTERVAL])
        limit = self.preparation.limits[sensor].towards(paces[0])
        if limit is None:
            return None
        level = log.raw[rows[-1], self.signals.kept_raw.index(sensor)]
        with np.errstate(divide="ignore", invalid="ignore"):
            days = (limit - level) / paces
        if not ((days > 0) & (days < FURTHEST_DAYS)).all():
            return None
        times = (time + round(float(wait) * DAY) for wait in (days[0], days.min(), days.max()))
        return SensorCrossing(sensor, limit, Crossing(*times))
