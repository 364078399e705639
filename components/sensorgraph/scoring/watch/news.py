"""Each row's evidence of a new fault: what is left of its errors once any older change is taken out."""

from collections.abc import Sequence

import numpy as np

from sensorgraph.calibration.adaptation import Adaptation
from sensorgraph.calibration.bursts import Gauge
from sensorgraph.calibration.calibrate import Calibration
from sensorgraph.calibration.recipe import Channel
from sensorgraph.preparation.prepare import Preparation
from sensorgraph.reading.stretches import run_lengths
from sensorgraph.workspace.storage import Array

STUCK_ROWS = 20


class News:
    def __init__(self, calibration: Calibration, channels: Sequence[Channel], preparation: Preparation) -> None:
        bar, floors = calibration.bar(len(channels)), np.array([channel.floor for channel in channels])
        self.rule = calibration.rule
        self.adaptation = Adaptation(bar.centre, bar.spread, floors, preparation.pace.block)
        self.gauges = [Gauge(scale) for scale in bar.scales]
        self.slow = bar.scales[-1]
        self.lively = np.flatnonzero(preparation.stillness.lively)
        self.reset()

    def reset(self) -> None:
        self.previous, self.repeated = np.full(len(self.lively), np.nan), np.zeros(len(self.lively), int)
        for gauge in self.gauges:
            gauge.reset()

    def push(self, errors: Array, parts: Array, scaled: Array) -> tuple[Array, Array, Array]:
        """Each row's strength, which is over 1 in a burst; the column that leads it; and its parts that are news."""
        adapted, changed = self.adaptation.push(errors)
        if changed.any():
            parts = parts.copy()
            # A sensor that goes back to its old level is no news either.
            parts[changed] = np.minimum(parts[changed], self.rule.apply(adapted)[1])
        if (stuck := self._stuck(scaled)).any():
            parts = parts + stuck * self.slow.cap
        sizes = [gauge.sizes(parts) for gauge in self.gauges]
        strengths = np.array([gauge.scale.strength(size) for gauge, size in zip(self.gauges, sizes)])
        leads = np.choose(strengths.argmax(0), [size.argmax(1) for size in sizes])
        return strengths.max(0), leads, parts

    def _stuck(self, scaled: Array) -> Array:
        """[rows, columns]. A sensor that sticks at a plausible value breaks no relation until the plant moves."""
        values, stuck = scaled[:, self.lively], np.zeros(scaled.shape, bool)
        within_range = (values > 0) & (values < 1)  # at either end it may merely be saturated, or off
        repeated = run_lengths((values == np.vstack([self.previous, values[:-1]])) & within_range, self.repeated)
        self.previous, self.repeated = values[-1], repeated[-1].clip(max=STUCK_ROWS)
        stuck[:, self.lively] = repeated >= STUCK_ROWS
        return stuck
