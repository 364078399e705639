"""Scale rows, and compute their errors, scores and alarms. Nothing here depends on events or incidents."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sensorgraph.calibration.calibrate import Calibration, ErrorScorer, ScoredErrors
from sensorgraph.core.arrays import WIDE
from sensorgraph.core.readings import Readings
from sensorgraph.core.stretches import blocks
from sensorgraph.core.types import Array
from sensorgraph.detectors.contract import Detector, Errors
from sensorgraph.preparation.prepare import block_rows
from sensorgraph.preparation.scaling.scaler import Scaler, Scaling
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
    errors: Errors
    judged: ScoredErrors


class Break:
    """Marks the end of a segment."""


class RowScorer:
    def __init__(self, scaler: Scaler, detector: Detector[Any], calibration: Calibration) -> None:
        self.scaling, self.window, self.judge = Scaling(scaler), Window(detector), ErrorScorer(calibration)

    def push(self, rows: Readings, usable: Array) -> Generator[Block | Break, None, None]:
        # Wide rows are mostly matrix products, and those use every core by themselves.
        is_worth_a_thread = rows.values.size > LONG and len(rows.sensors) <= WIDE
        return prefetch(self._blocks(rows, usable)) if is_worth_a_thread else self._blocks(rows, usable)

    def _blocks(self, rows: Readings, usable: Array) -> Generator[Block | Break, None, None]:
        for stretch, after_break in _stretches(rows, usable):
            if after_break:
                self.window.clear()
                self.judge.reset()
                yield Break()
            if usable[stretch.start] and (block := self._block(rows.values[stretch], stretch.stop)):
                yield block

    def _block(self, columns: Array, end: int) -> Block | None:
        columns = np.ascontiguousarray(columns)
        scaled, uncertainty = self.scaling.push(columns)
        if (errors := self.window.push(scaled, uncertainty)) is None:
            return None
        warmed_up, rows = slice(-len(errors.values), None), slice(end - len(errors.values), end)
        unclipped = self.scaling.scaler.scale(columns[warmed_up])
        judged = self.judge.push(errors.values)
        return Block(rows, columns[warmed_up], scaled[warmed_up], unclipped, uncertainty[warmed_up], errors, judged)


def _stretches(rows: Readings, usable: Array) -> Iterator[tuple[slice, bool]]:
    """Cut rows into bounded stretches, each all usable or all not, and say whether a break comes before each."""
    assert rows.starts is not None
    breaks = rows.starts | ~usable
    breaks[1:] &= usable[1:] | usable[:-1]  # many unusable rows in a row are one break
    for first, end in blocks(breaks, block_rows(rows.sensors)):
        yield slice(first, end), bool(breaks[first])
