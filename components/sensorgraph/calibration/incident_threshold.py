"""Set how much evidence makes an incident, from a budget of false incidents a month. No label is used.

A history seldom covers a month, and may hold faults that nobody labelled. So the bar is not read from its largest
bursts. A Gumbel law is fitted to the peaks of its ordinary stretches, and carried out to the budget's rarity.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from sensorgraph.calibration.bursts import Ewma, Scale, is_like
from sensorgraph.core.arrays import column_quantiles
from sensorgraph.core.stretches import runs
from sensorgraph.core.types import Array, Json

# rows, order of the norm, cap in a sensor's high parts, margin. Peaks on the long scale lean on each other, and
# the seasons move them, so its bar needs a margin.
SCALES = ((2, 1, 1e9, 1.0), (10, 2, 8.0, 1.3))
BLOCK = 512
HIGH = 0.98
LEAST_HIGH = 0.3  # of the median sensor's; one that was silent in history must not count for everything
STRETCH_ROWS, LEAST_STRETCHES = 60, 20
# The quantiles of the stretches' peaks that fix the law. Higher ones silence a spiky server, faults and all.
ORDINARY = (0.3, 0.7)
LEAST_ROOM = 0.1  # of the normal level
SHORT_HISTORY = 120  # rows; the margin for peaks that were hardly seen fades as this over the rows
NEARLY = 0.6  # of the bar, from which a harmless burst is worth remembering
MOST_FAMILIAR = 50
APART_ROWS = 120
FORMAT_1_BAR = 1.6  # times the normal level, at least
TINY = 1e-9


@dataclass(frozen=True)
class PlantTraits:
    """What is known of a plant beside its errors."""

    month: float = 43_200  # rows
    switches: Array | None = None  # [columns] on or off. No forecast can foresee their jumps
    harmless: Sequence[Array] = ()  # the errors of each dismissed burst


@dataclass(frozen=True)
class IncidentThreshold:
    scales: Sequence[Scale]  # the shortest first
    budget: float  # false incidents a month
    months: float  # of held-out rows that it was set on
    in_history: int  # incidents that those rows would have given
    centre: Array  # [columns, channels] of the normal errors
    spread: Array | None

    def budget_warning(self) -> str | None:
        """Say why the budget cannot be promised, if it cannot."""
        budget = f"{self.budget:g} false incident{'s' * (self.budget != 1)} a month"
        if self.in_history > 2 * self.budget * self.months + 1:
            return (
                f"The history itself would have given {self.in_history:,} incidents in {_days(self.months)}, against a "
                f"budget of {budget}. If they were no faults, expect more like them until you dismiss one of each kind."
            )
        if self.months * self.budget < 1:
            return (
                f"The history is too short to promise {budget}: the bar for an incident is extrapolated from "
                f"{_days(self.months)} of rows, and it takes {_days(1 / self.budget)} to check it."
            )
        return None

    def to_json(self) -> Json:
        arrays = {"centre": self.centre.tolist(), "spread": np.asarray(self.spread).tolist()}
        return vars(self) | arrays | {"scales": [scale.to_json() for scale in self.scales]}

    @classmethod
    def from_json(cls, stored: Json) -> "IncidentThreshold":
        parsed: Json = {name: np.array(stored[name]) for name in ("centre", "spread")}
        parsed["scales"] = [Scale.from_json(scale) for scale in stored["scales"]]
        return cls(**(stored | parsed))


def _days(months: float) -> str:
    return f"{30 * months:,.0f} days" if months > 0.1 else f"{30 * 24 * months:.2g} hours"


def fit_bar(
    errors: Array, parts: Array, starts: Array, harmless: Sequence[Array], traits: PlantTraits, budget: float
) -> IncidentThreshold:
    """Fit the evidence that an incident needs, for a budget of false ones.

    `parts` are those of the held-out `errors`, and `harmless` those of each dismissed burst.
    """
    scales, over = [], np.zeros(len(parts), bool)
    for rows, order, cap, margin in SCALES:
        scale, sizes = _sized(parts, starts, rows, order, cap)
        rarity = len(SCALES) * traits.month / budget
        scale = _with_bar(scale, sizes, rarity, margin + SHORT_HISTORY / len(parts))
        switching = sizes[:0] if traits.switches is None else sizes[traits.switches[sizes.argmax(1)]]
        scale = _with_familiar(scale, np.vstack([switching, *(Ewma(scale).sizes(burst) for burst in harmless)]))
        scales.append(scale)
        over |= scale.strength(sizes) > 1
    bursts = runs(over)
    incidents = int((bursts[1:, 0] - bursts[:-1, 1] > APART_ROWS).sum()) + bool(len(bursts))
    centre = errors.mean(0, dtype=float)
    squares = sum(((block - centre) ** 2).sum(0) for block in np.split(errors, range(BLOCK, len(errors), BLOCK)))
    spread = np.sqrt(squares / len(errors))
    return IncidentThreshold(scales, budget, len(parts) / traits.month, incidents, centre, spread)


def _high(parts: Array) -> Array:
    high = column_quantiles(parts, HIGH).astype(float)
    return np.asarray(np.maximum(high, max(LEAST_HIGH * np.median(high), 0.01 * high.max(), TINY)))


def _sized(parts: Array, starts: Array, rows: float, order: int, cap: float) -> tuple[Scale, Array]:
    """Return a scale without its bar, and the history's sizes on it."""
    caps, columns = cap * _high(parts), parts.shape[1]
    usual = parts.clip(0, caps).mean(0)
    ewma = Ewma(Scale(rows, order, caps, usual, np.ones(columns), 0, 1, np.empty((0, columns))))
    averages = np.empty(parts.shape, np.float32)
    for first, end in pairwise(np.union1d(np.flatnonzero(starts), [*range(0, len(parts), BLOCK), len(parts)])):
        if starts[first]:
            ewma.reset()
        averages[first:end] = ewma.sizes(parts[first:end])
    high = _high(averages)
    averages /= high
    return replace(ewma.scale, high=high), averages


def _with_bar(scale: Scale, sizes: Array, rarity: float, margin: float) -> Scale:
    """Set a scale's bar to the level that normal rows pass once in `rarity` rows."""
    level = scale.level(sizes)
    stretch = int(np.clip(len(level) // LEAST_STRETCHES, 1, STRETCH_ROWS))
    peaks = level[: len(level) // stretch * stretch].reshape(-1, stretch).max(1)
    lower, upper = np.quantile(peaks, ORDINARY)
    at_lower, at_upper = -np.log(-np.log(ORDINARY))
    rare = lower + (upper - lower) * (np.log(rarity / stretch) - at_lower) / (at_upper - at_lower)
    normal = float(np.median(level))
    return replace(scale, normal=normal, bar=normal + margin * max(float(rare) - normal, LEAST_ROOM * normal, TINY))


def _with_familiar(scale: Scale, sizes: Array) -> Scale:
    """Remember a few of these rows, which between them are like all that come near the bar."""
    level = scale.level(sizes)
    strongest_first = np.argsort(-level, kind="stable")
    sizes = sizes[strongest_first[level[strongest_first] > scale.normal + NEARLY * (scale.bar - scale.normal)]]
    familiar = scale.familiar
    while len(sizes) and len(familiar) < MOST_FAMILIAR:
        familiar = np.vstack([familiar, sizes[0]])
        sizes = sizes[1:][~is_like(sizes[1:], sizes[:1])]
    return replace(scale, familiar=familiar)


def guess_bar(usual_parts: Array, high_parts: Array, channels: int) -> IncidentThreshold:
    """Guess an incident threshold for a format 1 model, from the usual and the high parts of its score."""
    columns = len(usual_parts)
    high = _high(high_parts[None])
    scale = Scale(4, 1, np.full(columns, np.inf), usual_parts.clip(0), high, 0, 1, np.empty((0, columns)))
    normal = float(scale.level(scale.usual[None] / high)[0])
    bar = float(scale.level(np.ones((1, columns)))[0])
    return IncidentThreshold(
        [replace(scale, normal=normal, bar=max(bar, FORMAT_1_BAR * normal))],
        1,
        0,
        0,
        np.zeros((columns, channels)),
        None,
    )
