"""Gather the sensors' parts of the score over a short and a long time, as evidence for an incident.

On each scale, size_i = average(part_i) / high_i, where high_i is what sensor i reaches in one normal row of fifty.
So a sensor that is spiky by nature needs a larger spike. The sizes are joined by a norm, and 1 is the bar.
"""

from dataclasses import dataclass, fields

import numpy as np

from sensorgraph.calibration.smoothing import smooth
from sensorgraph.core.types import Array, Json

ALIKE = 0.45  # a row is like a familiar one if it is off its direction by less than this share
GROWTH = 1.5  # and at most this much larger


@dataclass(frozen=True)
class Scale:
    rows: float  # over which parts are averaged
    order: int  # of the norm: 1 favours many sensors together, 2 a single one
    cap: Array  # [columns] no row adds more, so that a spike leaves no long tail
    usual: Array  # [columns]
    high: Array  # [columns]
    normal: float  # the median level
    bar: float
    familiar: Array  # [bursts, columns] sizes that are known to be harmless

    def level(self, sizes: Array) -> Array:
        norm = sizes.sum(1) if self.order == 1 else np.einsum("rc,rc->r", sizes, sizes)
        return np.asarray(norm ** (0.5 / self.order))

    def strength(self, sizes: Array) -> Array:
        """Return each row's strength: 0 is normal, and over 1 is an incident."""
        strength = (self.level(sizes) - self.normal) / (self.bar - self.normal)
        if len(over := np.flatnonzero(strength > 1)):
            strength[over[is_like(sizes[over], self.familiar)]] = 1
        return strength

    def to_json(self) -> Json:
        return {field.name: np.asarray(getattr(self, field.name)).tolist() for field in fields(self)}

    @classmethod
    def from_json(cls, stored: Json) -> "Scale":
        arrays: Json = {name: np.array(values) for name, values in stored.items() if isinstance(values, list)}
        arrays["familiar"] = arrays["familiar"].reshape(-1, len(stored["high"]))
        return cls(**(stored | arrays))


def is_like(sizes: Array, familiar: Array) -> Array:
    """Return whether each row is a familiar burst, on its way up or down."""
    along, lengths = sizes @ familiar.T, (familiar**2).sum(1)
    share = (along / lengths).clip(0, GROWTH)
    own = (sizes**2).sum(1, keepdims=True)
    return np.asarray((own - 2 * share * along + share**2 * lengths <= ALIKE**2 * own).any(1))


class Ewma:
    """Keeps the exponential moving average of each sensor's part of the score, on one `Scale`."""

    def __init__(self, scale: Scale) -> None:
        self.scale = scale
        self.reset()

    def reset(self) -> None:
        self.average = self.scale.usual.copy()

    def sizes(self, parts: Array) -> Array:
        scale = self.scale
        capped = np.minimum(parts, scale.cap)
        sizes = smooth(np.maximum(capped, 0, out=capped), self.average, 1 / scale.rows)
        sizes /= scale.high
        return sizes
