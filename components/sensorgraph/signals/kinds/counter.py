"""Counters and totalizers. The total only grows, so it is its rate that has a normal."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sensorgraph.core.readings import Readings
from sensorgraph.core.stretches import last_true
from sensorgraph.core.time import SECOND
from sensorgraph.core.types import Array
from sensorgraph.signals.kinds.measurement import Measurement

LEAST_RISES = 20
MOST_RESETS = 0.2  # for each rise; a total that is cleared with each shift, read hourly, has 0.14
# for each rise: room for a glitch, but not for a level that is merely climbing
MOST_OTHER_FALLS = 0.005
RESET_DEPTH = 0.25  # a reset lands below this share of the total before it
RESET_ROWS = 2  # that have no rate, and take the one before
CLOCK_VALUES = 60  # the hour or the minute also rises and resets, and its level is what matters


@dataclass(frozen=True)
class Counter(Measurement):
    """A total that only grows.

    It stays a total until the rows are on their final clock. `Rates` then takes over.
    """

    name = "counter"
    has_range = False

    @staticmethod
    def fits(known: Array) -> bool:
        steps = np.diff(known)
        rises, falls = int((steps > 0).sum()), steps < 0
        if (
            rises < LEAST_RISES
            or falls.sum() > (MOST_RESETS + MOST_OTHER_FALLS) * rises
            or np.median(known) <= 0
        ):
            return False
        resets = int((falls & (np.abs(known[1:]) < RESET_DEPTH * known[:-1])).sum())
        # of a signed integer
        rollovers = int((falls & (known[:-1] > 0) & (known[1:] < -0.9 * known[:-1])).sum())
        if falls.sum() - resets - rollovers > MOST_OTHER_FALLS * rises:
            return False
        return not resets or len(np.unique(known)) > CLOCK_VALUES

    @property
    def parts(self) -> list[str]:
        return [" as a rate"]

    def describe(self) -> str:
        return "a counter, taken as its rate"


class Rates:
    """Turns totals into their rise for each second, or for each row where there are no times.

    A fall is a reset or a rollover, and has no rate. Nor has the reading after it, which may be a
    glitch's end, nor the first after a zero: a meter that drops out for hours comes back with its
    whole total.
    """

    STATE = ("total", "tick", "fell", "rows_seen")

    def __init__(self, counters: Mapping[int, Counter]) -> None:
        self.columns = list(counters)
        # of each counter's last reading
        self.total, self.tick = np.full((2, len(counters)), np.nan)
        self.fell = np.zeros(len(counters), bool)
        self.rows_seen = 0

    def push(self, rows: Readings, starts: Array) -> Array:
        """Return the rows' values, with rates in the place of totals."""
        if not self.columns or not len(rows):
            return rows.values
        clock = rows.clock + self.rows_seen if rows.time is None else rows.time / SECOND
        self.rows_seen += len(rows)
        # Arrays are [1 + rows, counters]. Row 0 is each counter's last reading before these.
        totals = np.vstack([self.total, rows.values[:, self.columns]])
        ticks = np.vstack([self.tick, np.broadcast_to(clock[:, None], totals[1:].shape)])
        latest, counter = last_true(np.isfinite(totals)).clip(0), np.arange(len(self.columns))
        segment = last_true(np.append(False, starts))[:, None]
        before = latest[:-1], counter

        rates = (totals[1:] - totals[before]) / (ticks[1:] - ticks[before])
        rates[latest[:-1] < segment[1:]] = np.nan
        fell = np.vstack([self.fell, rates < 0])
        is_back_from_zero = (totals[before] == 0) & (rates > 0)
        rates[fell[1:] | fell[before] | is_back_from_zero] = np.nan

        last = latest[-1], counter
        self.total = np.where(latest[-1] < segment[-1], np.nan, totals[last])
        self.tick, self.fell = ticks[last], fell[last]
        values = rows.values.copy()
        values[:, self.columns] = rates
        return values
