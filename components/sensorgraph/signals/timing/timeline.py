"""Turn raw rows into regular steps: encoded, ordered, resampled, cut into segments, filled from the
past.

`Timeline` keeps what it needs of earlier rows, so any chunking of the same rows gives the same
steps.
"""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.labels import ANOMALOUS, NORMAL, UNKNOWN
from sensorgraph.core.names import key
from sensorgraph.core.readings import Readings, concatenate
from sensorgraph.core.stretches import last_true
from sensorgraph.core.time import iso
from sensorgraph.core.types import Array
from sensorgraph.signals.kinds.counter import RESET_ROWS, Rates
from sensorgraph.signals.kinds.growth import Paces
from sensorgraph.signals.kinds.signals import Signals, without_codes
from sensorgraph.signals.settings import Timing

MAX_PERIODS = 20_000_000
LONG_AGO = 1 << 30


@dataclass(frozen=True)
class RegularRows:
    readings: Readings  # the signals' columns, filled; `starts` marks each new segment
    raw: Array  # [steps, kept_raw] the last reading of each of those sensors
    filled: Array  # [steps, columns] a reading was due, and an earlier one stands in
    empty: Array  # [steps] nothing at all was read
    off: Array  # [steps] the machine is off, or has just restarted
    kept: Array  # [input rows] not late or repeated
    repeated: Array  # [input rows]

    @property
    def usable(self) -> Array:
        return ~self.off & ~np.isnan(self.readings.values).all(1)


class Timeline:
    STATE = (
        *("latest", "last_step", "open_period", "rates", "paces", "held"),
        *("last_row", "last_period", "ages", "since_off", "broken"),
    )

    def __init__(self, signals: Signals, timing: Timing) -> None:
        self.signals, self.timing = signals, timing
        column = {key(name): index for index, name in enumerate(signals.sensors)}
        for condition in timing.machine_off:
            if key(condition.sensor) not in column:
                raise SensorgraphError(
                    f"prepare.machine_off: unknown sensor {condition.sensor!r}. Check its name."
                )
        self.conditions = [
            (column[key(condition.sensor)], condition) for condition in timing.machine_off
        ]
        self.latest: int | None = None  # the time of the newest row
        self.last_step: int | None = None
        self.open_period: Readings | None = None
        self.rates = Rates(signals.counters)
        self.paces = Paces(signals.growths, timing.interval)
        self.held = np.full(len(signals.columns), np.nan, np.float32)
        # The raw readings travel after the columns, until the rows are on their final clock.
        width = len(signals.columns) + len(signals.kept_raw)
        self.last_row, self.last_period = np.full((2, width), np.nan, np.float32)
        self.ages = np.full(len(signals.columns), LONG_AGO)
        # For how many rows each column's reading may stand in for a missing one.
        usual_fill = 0 if timing.on_change else timing.max_fill
        self.fills = [max(signals.holds.get(sensor, 0), usual_fill) for sensor in signals.columns]
        for counter in signals.counters:
            self.fills[counter] = max(self.fills[counter], RESET_ROWS)
        # in every row
        self.is_due = np.array([sensor not in signals.holds for sensor in signals.columns])
        self.since_off = LONG_AGO
        self.broken = True  # the next step begins a segment

    def push(self, rows: Readings, final: bool) -> RegularRows:
        """Turn the next raw rows into steps.

        `final` closes the last period, which otherwise waits for a row of the next.
        """
        rows, kept, repeated = self._in_order(self._encode(rows))
        if self.timing.on_change and len(rows):
            rows = self._carry_over(rows)
        if self.timing.resample:
            rows = self._resample(rows, final)
        width = len(self.signals.columns)
        raw = rows.values[:, width:]
        rows = replace(rows, sensors=self.signals.columns, values=rows.values[:, :width])
        starts = self._gaps(rows)
        empty = np.isfinite(rows.values).sum(1) == 0
        read = self.paces.push(rows, self.rates.push(rows, starts)).astype(np.float32, copy=False)
        values, filled = self._fill(read, starts), np.isnan(read) & self.is_due
        steps = RegularRows(
            replace(rows, values=values, starts=starts),
            raw,
            filled,
            empty,
            self._off(values),
            kept,
            repeated,
        )
        after_break = np.append(self.broken, ~steps.usable)
        starts |= after_break[:-1]
        self.broken = bool(after_break[-1])
        return steps

    def _encode(self, rows: Readings) -> Readings:
        encoded = self.signals.encode(rows)
        if not self.signals.kept_raw:
            return encoded
        names = [self.signals.sensors[sensor] for sensor in self.signals.kept_raw]
        raw = without_codes(rows, self.signals.error_codes)[:, self.signals.kept_raw]
        values = np.hstack([encoded.values, raw.astype(float)])
        return replace(encoded, sensors=(*encoded.sensors, *names), values=values)

    def _in_order(self, rows: Readings) -> tuple[Readings, Array, Array]:
        if rows.time is None:
            if self.timing.resample:
                raise SensorgraphError(
                    f"{rows.source}: resampling needs times, and none were found. Set `read.time`."
                )
            return rows, np.ones(len(rows), bool), np.zeros(len(rows), bool)
        before = np.iinfo(np.int64).min if self.latest is None else self.latest
        newest = np.maximum.accumulate(np.append(before, rows.time))
        kept, repeated = rows.time > newest[:-1], rows.time == newest[:-1]
        self.latest = int(newest[-1])
        if kept.all():
            return rows, kept, repeated
        merged, slot = rows.take(kept), np.cumsum(kept) - 1
        twins = np.flatnonzero(repeated & (slot >= 0))
        # The first reading of a sensor at a time stands; a repeat can only add what that row lacks.
        for row in twins[np.isnan(merged.values[slot[twins]]).any(1)]:
            first = merged.values[slot[row]]
            np.copyto(first, rows.values[row], where=np.isnan(first))
        return merged, kept, repeated

    def _carry_over(self, rows: Readings) -> Readings:
        """Fill each tag that is logged on change with its value from earlier rows, until these
        first mention it.
        """
        unmentioned = ~np.logical_or.accumulate(np.isfinite(rows.values), axis=0)
        rows = replace(rows, values=np.where(unmentioned, self.last_row, rows.values))
        self.last_row = rows.values[-1].copy()
        return rows

    def _resample(self, rows: Readings, final: bool) -> Readings:
        period = self.timing.interval
        assert period is not None
        if len(rows):
            check_periods(rows, period)
        if self.open_period is not None:
            rows = concatenate([self.open_period, rows])
        slots = rows.clock // period
        closed = len(rows) if final or not len(rows) else int(np.searchsorted(slots, slots[-1]))
        self.open_period = rows.take(np.arange(closed, len(rows))) if closed < len(rows) else None
        if not closed:
            return rows.take(slice(0))
        return self._spread(self._aggregate(rows.take(slice(closed)), slots[:closed]), period)

    def _aggregate(self, rows: Readings, slots: Array) -> Readings:
        """Make one row for each period that has any. `time` counts periods."""
        periods, first, sizes = np.unique(slots, return_index=True, return_counts=True)
        if self.timing.on_change:
            values = rows.values[first + sizes - 1]
        else:
            frame = pl.from_numpy(rows.values, orient="row").fill_nan(None)
            values = (
                frame.group_by(pl.Series("slot", slots), maintain_order=True)
                .median()
                .drop("slot")
                .to_numpy(writable=True)
            )
            raw = slice(len(self.signals.columns), None)
            values[:, raw] = rows.values[first + sizes - 1, raw]
        labels = None
        if rows.labels is not None:
            anomalous = np.add.reduceat(rows.labels == ANOMALOUS, first, dtype=int)
            unknown = np.minimum.reduceat(rows.labels, first) == UNKNOWN
            marked = anomalous > (0 if self.timing.resample_labels == "any" else sizes / 2)
            labels = np.select([marked, unknown], [ANOMALOUS, UNKNOWN], NORMAL).astype(np.int8)
        starts = (
            np.zeros(len(first), bool)
            if rows.starts is None
            else np.logical_or.reduceat(rows.starts, first)
        )
        return replace(rows, values=values, time=periods, labels=labels, starts=starts)

    def _spread(self, rows: Readings, period: int) -> Readings:
        """Add the empty periods of short gaps."""
        assert rows.starts is not None
        previous = rows.clock[0] - 1 if self.last_step is None else self.last_step // period
        steps = np.diff(rows.clock, prepend=previous)
        steps[(steps > self.timing.max_gap) | rows.starts] = 1
        position = np.cumsum(steps) - 1
        following = np.arange(len(rows)).repeat(steps)
        ahead = position[following] - np.arange(len(following))
        spread, added = rows.take(following), ahead > 0
        earlier = np.vstack([self.last_period, rows.values])[following[added]]
        self.last_period = rows.values[-1].copy()
        spread.values[added] = earlier if self.timing.on_change else np.nan
        if spread.labels is not None:
            spread.labels[added] = UNKNOWN
        return replace(spread, time=(spread.clock - ahead) * period)

    def _gaps(self, rows: Readings) -> Array:
        starts = np.zeros(len(rows), bool) if rows.starts is None else rows.starts.copy()
        if rows.time is not None and self.timing.interval and len(rows):
            steps = np.diff(
                rows.time, prepend=rows.time[0] if self.last_step is None else self.last_step
            )
            starts |= (
                steps > (1 if self.timing.resample else self.timing.max_gap) * self.timing.interval
            )
            self.last_step = int(rows.time[-1])
        return starts

    def _fill(self, values: Array, starts: Array) -> Array:
        if not len(values):
            return values
        gappy = np.flatnonzero(np.isnan(values).any(0))
        held, ages = values[-1].copy(), np.zeros(values.shape[1], int)
        values = values.copy() if len(gappy) else values
        index, segment = np.arange(len(values)), last_true(starts)
        for column in gappy:
            source = last_true(~np.isnan(values[:, column]))
            age = np.where(source >= 0, index - source, index + 1 + self.ages[column])
            age[source < segment] = LONG_AGO
            filled = np.where(source >= 0, values[source, column], self.held[column])
            values[:, column] = np.where(age <= self.fills[column], filled, np.nan)
            held[column], ages[column] = values[-1, column], min(age[-1], LONG_AGO)
        self.held, self.ages = held, ages
        return values

    def _off(self, values: Array) -> Array:
        off = np.zeros(len(values), bool)
        if not self.conditions or not len(values):
            return off
        values = self.signals.decode(values)
        for column, condition in self.conditions:
            if condition.below is not None:
                off |= values[:, column] < condition.below
            if condition.above is not None:
                off |= values[:, column] > condition.above
        index, latest = np.arange(len(off)), last_true(off)
        since = np.where(latest >= 0, index - latest, index + 1 + self.since_off)
        self.since_off = min(int(since[-1]), LONG_AGO)
        return since <= self.timing.restart_margin


def check_periods(rows: Readings, period: int) -> None:
    first, last = int(rows.clock.min()), int(rows.clock.max())
    if (periods := (last - first) // period) > MAX_PERIODS:
        raise SensorgraphError(
            f"{rows.source}: resampling from {iso(first, rows.utc)} to {iso(last, rows.utc)} "
            f"spans {periods:,} rows, over the limit of {MAX_PERIODS:,}. "
            "Delete the stray timestamp, or raise `prepare.resample`."
        )
