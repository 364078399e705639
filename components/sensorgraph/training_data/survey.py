"""Survey a raw history: find its clock, its kinds of signal, and the rows that are fit to learn
from.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.readings import Readings
from sensorgraph.core.stretches import RECURRENCE, run_lengths, runs
from sensorgraph.core.time import Period
from sensorgraph.core.types import Array
from sensorgraph.signals.frozen_feed import FrozenFeedLimits
from sensorgraph.signals.kinds.recognition import recognise
from sensorgraph.signals.kinds.signals import Signals
from sensorgraph.signals.settings import PrepareSettings, Timing
from sensorgraph.signals.stuck import StuckLimits
from sensorgraph.signals.timing.clock import find_timing
from sensorgraph.signals.timing.timeline import Timeline
from sensorgraph.training_data.screening.screen import Screening
from sensorgraph.training_data.selection import MIN_ROWS

# of the rows. Cutting the history at more edges of gaps would leave too few whole windows
FEW_EDGES = 0.01
RANGE_TAIL, RANGE_READINGS = 0.001, 10_000


@dataclass(frozen=True)
class Survey:
    signals: Signals
    timing: Timing
    stillness: FrozenFeedLimits
    stuck: StuckLimits
    rows: Readings  # the signals' columns on the model's clock
    ticks: Array  # of those rows, on the history's clock
    ranges: list[list[float]]  # of each column, in its own units
    final_levels: list[float | None]  # see `Preparation`
    screen: Screening
    left_out: list[str]  # sensors with too few values to learn from


def survey(
    history: Readings,
    normal: Array,
    settings: PrepareSettings,
    confirmed_normal: Sequence[Period] = (),
    known: Signals | None = None,
) -> Survey:
    """Survey the `normal` rows of a sorted history. Its sensors keep any `known` kinds."""
    screen = Screening(history, settings, confirmed_normal)
    # Glitches and outages go first, as they would hide a counter or an angle.
    rows, ticks = _keep(history, history.clock, normal)
    timing = find_timing(rows, settings)
    outages = screen.outages(rows, ticks)
    rows, ticks = _keep(rows, ticks, ~outages)
    rows = screen.without_glitches(rows, ticks)
    signals = recognise(rows, settings.kinds, timing.interval)
    kinds = signals.kinds if known is None else known.kinds
    has_outages = len(runs(outages)) >= RECURRENCE
    signals = replace(signals, kinds=kinds, error_codes=screen.error_codes, has_outages=has_outages)

    steps = Timeline(signals, timing).push(rows, final=True)
    rows, ticks = _keep(
        steps.readings, ticks if rows.time is None else steps.readings.clock, steps.usable
    )
    rows, ticks = _keep(rows, ticks, _mostly_read(rows.values))
    alive = _has_enough_values(rows.values)
    left_out = [sensor for sensor, kept in zip(signals.sensors, alive) if not kept]
    if left_out:
        signals = signals.only([sensor for sensor in signals.sensors if sensor not in left_out])
        rows = replace(rows, sensors=signals.columns, values=rows.values[:, alive])

    stillness, frozen = FrozenFeedLimits.fit(rows.values)
    rows, ticks = _keep(rows, ticks, ~screen.frozen_feed(frozen, ticks))
    stuck = StuckLimits.fit(
        rows.values, [signals.can_stick(column) for column in range(len(signals.columns))]
    )
    screen.blank_stuck_sensors(rows, ticks, stuck)
    is_fault = screen.faults(rows, ticks)
    final_rows = rows.values[len(rows) - run_lengths(is_fault)[-1] :]
    rows, ticks = _keep(rows, ticks, ~is_fault)
    ranges = [
        _range_of(column, origin) for column, origin in zip(rows.values.T, signals.origins.tolist())
    ]
    return Survey(
        signals,
        timing,
        stillness,
        stuck,
        _cut_at_gaps(rows),
        ticks,
        ranges,
        _final_levels(final_rows, rows.values),
        screen,
        left_out,
    )


def _keep(readings: Readings, ticks: Array, kept: Array) -> tuple[Readings, Array]:
    """Keep only these rows, with a new segment after each stretch left out."""
    if kept.sum() < MIN_ROWS:
        raise SensorgraphError(
            f"{readings.source}: too little data. {kept.sum()} of {len(readings)} rows are usable "
            f"for training, and at least {MIN_ROWS} are needed. "
            "Add history, or exclude less of it."
        )
    starts = np.append(True, ~kept[:-1])
    marked = replace(
        readings, starts=starts if readings.starts is None else starts | readings.starts
    )
    return (marked, ticks) if kept.all() else (marked.take(kept), ticks[kept])


def _mostly_read(values: Array) -> Array:
    """Return a mask of the rows that have at least half of the sensors that there were by then."""
    known = ~np.isnan(values)
    first_rows = np.sort(known.argmax(0)[known.any(0)])
    in_service = np.searchsorted(first_rows, np.arange(len(values)), side="right")
    return 2 * known.sum(1) >= np.maximum(in_service, len(first_rows) / 2)


def _has_enough_values(values: Array) -> Array:
    counts = np.count_nonzero(~np.isnan(values), axis=0)
    return counts >= min(MIN_ROWS, counts.max() / 2)


def _range_of(column: Array, origin: float) -> list[float]:
    """Return the range of the readings without the outermost, which are too few to learn from."""
    known = column[~np.isnan(column)]
    ends = np.quantile(known[:: len(known) // RANGE_READINGS + 1], [RANGE_TAIL, 1 - RANGE_TAIL])
    return [origin + float(end) for end in ends]


def _final_levels(final_rows: Array, kept: Array) -> list[float | None]:
    """Return the level of each column that has left its range in the last rows of the history."""
    if not len(final_rows):
        return []
    levels = np.ma.median(np.ma.masked_invalid(final_rows), axis=0).filled(np.nan)
    has_left = (levels < np.fmin.reduce(kept)) | (levels > np.fmax.reduce(kept))
    return [level if is_out else None for level, is_out in zip(levels.tolist(), has_left)]


def _cut_at_gaps(rows: Readings) -> Readings:
    assert rows.starts is not None
    missing = np.isnan(rows.values)
    # a filled value may jump from its neighbour
    edges = np.append(False, (missing[1:] != missing[:-1]).any(1))
    starts = rows.starts | edges if edges.mean() < FEW_EDGES else rows.starts
    return replace(rows, starts=starts)
