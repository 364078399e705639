"""Compute the errors, scores and alarms of checked rows.

Nothing here depends on events or incidents.
"""

from collections.abc import Generator, Iterator
from typing import Any, NamedTuple

from sensorgraph.calibration.calibrate import Calibration, ErrorScorer, ScoredErrors
from sensorgraph.core.arrays import WIDE, block_rows
from sensorgraph.core.stretches import blocks
from sensorgraph.detectors.contract import Detector
from sensorgraph.relations.model import RelationModel
from sensorgraph.scoring.detector_input import DetectorInput
from sensorgraph.scoring.prefetch import prefetch
from sensorgraph.scoring.window import Window
from sensorgraph.signals.rows import Rows

LONG = 500_000  # values, from which a second thread pays


class Scored(NamedTuple):
    """Consecutive rows of one segment with their scores. A break between segments has none."""

    rows: slice
    judged: ScoredErrors | None


class RowScorer:
    STATE = ("input", "window", "judge")

    def __init__(
        self, relations: RelationModel, detector: Detector[Any], calibration: Calibration
    ) -> None:
        self.input = DetectorInput(relations)
        self.window = Window(detector)
        self.judge = ErrorScorer(calibration)

    def push(self, rows: Rows) -> Generator[Scored, None, None]:
        # Wide rows are mostly matrix products, and those use every core by themselves.
        is_worth_a_thread = rows.values.size > LONG and rows.values.shape[1] <= WIDE
        return prefetch(self._score(rows)) if is_worth_a_thread else self._score(rows)

    def _score(self, rows: Rows) -> Generator[Scored, None, None]:
        for stretch, after_break in _stretches(rows):
            if after_break:
                self.window.clear()
                self.judge.reset()
                self.input.reset()
                yield Scored(stretch, None)
            if not rows.usable[stretch.start]:
                continue
            scaled = self.input.push(rows.take(stretch))
            if (errors := self.window.push(scaled.values, scaled.uncertainty)) is not None:
                count = len(errors)
                judged = self.judge.push(errors, scaled.habits.take(slice(-count, None)))
                yield Scored(slice(stretch.stop - count, stretch.stop), judged)


def _stretches(rows: Rows) -> Iterator[tuple[slice, bool]]:
    """Cut rows into bounded stretches, each all usable or all not.

    Each comes with whether a break precedes it.
    """
    breaks = rows.starts | ~rows.usable
    breaks[1:] &= rows.usable[1:] | rows.usable[:-1]  # many unusable rows in a row are one break
    for first, end in blocks(breaks, block_rows(rows.values.T)):
        yield slice(first, end), bool(breaks[first])
