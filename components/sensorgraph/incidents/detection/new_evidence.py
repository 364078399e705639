"""Measure each row's evidence of a new fault: what is left of its errors once any older change is taken out."""

from collections.abc import Sequence

import numpy as np

from sensorgraph.calibration.adaptation import Adaptation
from sensorgraph.calibration.bursts import Ewma
from sensorgraph.calibration.calibrate import Calibration
from sensorgraph.calibration.recipe import ErrorChannel
from sensorgraph.core.stretches import run_lengths
from sensorgraph.core.types import Array
from sensorgraph.preparation.prepare import Preparation

STUCK_ROWS = 20


class NewEvidence:
    def __init__(self, calibration: Calibration, channels: Sequence[ErrorChannel], preparation: Preparation) -> None:
        bar, floors = calibration.bar(len(channels)), np.array([channel.floor for channel in channels])
        self.rule = calibration.rule
        self.adaptation = Adaptation(bar.centre, bar.spread, floors, preparation.pace.block)
        self.ewmas = [Ewma(scale) for scale in bar.scales]
        self.slow = bar.scales[-1]
        self.lively = np.array(preparation.stillness.lively or [False] * len(preparation.signals.columns))
        self.reset()

    def reset(self) -> None:
        self.previous, self.repeated = np.full(len(self.lively), np.nan), np.zeros(len(self.lively), int)
        for ewma in self.ewmas:
            ewma.reset()

    def push(self, errors: Array, parts: Array, scaled: Array) -> tuple[Array, Array, Array]:
        """Return each row's strength, which is over 1 in a burst; its leading column; and its new parts."""
        adapted, changed = self.adaptation.push(errors)
        if changed.any():
            parts = parts.copy()
            # A sensor that goes back to its old level is no news either.
            parts[changed] = np.minimum(parts[changed], self.rule.apply(adapted)[1])
        if (stuck := self._stuck(scaled)) is not None:
            parts = parts + stuck * self.slow.cap
        sizes = [ewma.sizes(parts) for ewma in self.ewmas]
        strengths = np.array([ewma.scale.strength(size) for ewma, size in zip(self.ewmas, sizes)])
        leads, over = np.zeros(len(parts), int), strengths.max(0) > 1
        leads[over] = np.choose(strengths.argmax(0)[over], [size[over].argmax(1) for size in sizes])
        return strengths.max(0), leads, parts

    def _stuck(self, scaled: Array) -> Array | None:
        """Return a mask of stuck readings.

        A sensor that sticks at a plausible value breaks no relation until the plant moves.
        """
        same = np.vstack([scaled[:1] == self.previous, scaled[1:] == scaled[:-1]])
        columns, earlier = np.flatnonzero(same.any(0) & self.lively), self.repeated
        self.previous, self.repeated = scaled[-1], np.zeros_like(earlier)
        if not len(columns):
            return None
        values, stuck = scaled[:, columns], np.zeros(scaled.shape, bool)
        within_range = (values > 0) & (values < 1)  # at either end it may merely be saturated, or off
        repeated = run_lengths(same[:, columns] & within_range, earlier[columns])
        self.repeated[columns], stuck[:, columns] = repeated[-1].clip(max=STUCK_ROWS), repeated >= STUCK_ROWS
        return stuck if stuck.any() else None
