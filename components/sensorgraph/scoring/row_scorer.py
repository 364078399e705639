"""Scale rows, and compute their errors, scores and alarms.

Nothing here depends on events or incidents.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sensorgraph.calibration.calibrate import Calibration, ErrorScorer, ScoredErrors
from sensorgraph.core.arrays import WIDE, block_rows
from sensorgraph.core.readings import Readings
from sensorgraph.core.stretches import blocks
from sensorgraph.core.types import Array
from sensorgraph.detectors.contract import Detector
from sensorgraph.preparation.preparation import Preparation
from sensorgraph.preparation.scaling.scaler import Scaling
from sensorgraph.scoring.prefetch import prefetch
from sensorgraph.scoring.window import Window

LONG = 500_000  # values, from which a second thread pays


@dataclass(frozen=True)
class Block:
    """Consecutive rows of one segment, which have a score. The arrays are [rows, columns]."""

    rows: slice
    values: Array
    scaled: Array  # clipped, and without gaps
    unclipped: Array
    uncertainty: Array  # see `Scaling.push`
    unread: Array  # it is missing, or an earlier reading stands in
    sources: Array  # [rows, habit sources]
    expected: Array  # by the detector, scaled; NaN if it has no expectation
    judged: ScoredErrors


class Break:
    """Marks the end of a segment."""


class RowScorer:
    STATE = ("scaling", "window", "judge", "habits")

    def __init__(
        self, preparation: Preparation, detector: Detector[Any], calibration: Calibration
    ) -> None:
        self.scaling = Scaling(preparation.scaler)
        self.window = Window(detector)
        self.judge = ErrorScorer(calibration)
        self.habits = preparation.habit_stream()

    def push(
        self, rows: Readings, usable: Array, filled: Array
    ) -> Generator[Block | Break, None, None]:
        # Wide rows are mostly matrix products, and those use every core by themselves.
        is_worth_a_thread = rows.values.size > LONG and len(rows.sensors) <= WIDE
        return (
            prefetch(self._blocks(rows, usable, filled))
            if is_worth_a_thread
            else self._blocks(rows, usable, filled)
        )

    def _blocks(
        self, rows: Readings, usable: Array, filled: Array
    ) -> Generator[Block | Break, None, None]:
        for stretch, after_break in _stretches(rows, usable):
            if after_break:
                self.window.clear()
                self.judge.reset()
                self.habits.reset()
                yield Break()
            if usable[stretch.start] and (
                block := self._block(rows.take(stretch), filled[stretch], stretch.stop)
            ):
                yield block

    def _block(self, rows: Readings, filled: Array, end: int) -> Block | None:
        columns = np.ascontiguousarray(rows.values)
        scaled, uncertainty = self.scaling.push(columns)
        unread = filled | np.isnan(columns)
        habitual = self.habits.push(rows.time, scaled, uncertainty, unread)
        if (errors := self.window.push(habitual.plain, uncertainty)) is None:
            return None
        warm = slice(-len(errors.values), None)
        columns = columns[warm]
        expected = (
            np.full(errors.values.shape[:2], np.nan) if errors.expected is None else errors.expected
        )
        if habitual.plain is not scaled:
            expected = expected + (scaled - habitual.plain)[warm]
        return Block(
            rows=slice(end - len(columns), end),
            values=columns,
            scaled=scaled[warm],
            unclipped=self.scaling.scaler.scale(columns),
            uncertainty=uncertainty[warm],
            unread=unread[warm],
            sources=habitual.sources[warm],
            expected=expected,
            judged=self.judge.push(errors.values, habitual.rows.take(warm)),
        )


def _stretches(rows: Readings, usable: Array) -> Iterator[tuple[slice, bool]]:
    """Cut rows into bounded stretches, each all usable or all not, and say whether a break comes
    before each.
    """
    assert rows.starts is not None
    breaks = rows.starts | ~usable
    breaks[1:] &= usable[1:] | usable[:-1]  # many unusable rows in a row are one break
    for first, end in blocks(breaks, block_rows(rows.sensors)):
        yield slice(first, end), bool(breaks[first])
