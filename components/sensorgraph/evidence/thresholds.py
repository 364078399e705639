"""Set a threshold by replaying held-out history, and counting the incidents that each threshold
would have raised.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sensorgraph.core.types import Array

GROWTH = 1.5  # a burst or an incident may be this much larger than another, and still be like it
THRESHOLDS = 100  # that are tried
MOST_INCIDENTS = 1000
# The incidents, by rank, that give the line along which a short history is extrapolated. The
# largest ones have no say, as they may be faults that nobody labelled.
FITTED_RANKS = (3, 20)


@dataclass(frozen=True)
class Replay:
    """What some evidence would have raised in held-out history."""

    levels: Sequence[float]  # the highest threshold that raises one incident, two, and so on
    months: float

    @classmethod
    def of(
        cls, evidence: Array, leads: Array, months: float, aftermath: int, repeat: int
    ) -> "Replay":
        """Replay each row's evidence, which the column in `leads` gave.

        A row over the threshold belongs to the incident of any such row within `aftermath` rows
        before it, or of one with the same lead within `repeat` rows.
        """
        levels: list[float] = []
        low, high = np.median(evidence), evidence.max()
        by_lead = np.argsort(leads, kind="stable")
        # On this axis, the rows of different leads are more than `repeat` apart.
        places, sizes = leads[by_lead] * (len(evidence) + repeat) + by_lead, evidence[by_lead]
        for threshold in low + (high - low) * np.geomspace(1, 0.01, THRESHOLDS):
            over = np.flatnonzero(sizes >= threshold)
            firsts = by_lead[over[np.diff(places[over], prepend=-repeat - 1) > repeat]]
            if aftermath:
                rows = np.flatnonzero(evidence >= threshold)
                firsts = np.intersect1d(
                    firsts, rows[np.diff(rows, prepend=-aftermath - 1) > aftermath], True
                )
            levels += [float(threshold)] * (min(len(firsts), MOST_INCIDENTS) - len(levels))
        return cls(levels, months)

    def threshold(self, budget: float, faults: float = 0) -> float:
        """Return the lowest threshold that keeps a budget of incidents a month.

        Where the history allows only a few, their number is taken to fall exponentially as the
        threshold rises. The largest have no say, up to `faults` a month.
        """
        levels, allowed = np.array(self.levels), budget * self.months
        first, last = (
            round(rank * max(faults * self.months / FITTED_RANKS[0], 1)) for rank in FITTED_RANKS
        )
        ranks = np.log(np.arange(1, len(levels) + 1))
        if allowed >= first:
            return float(np.interp(np.log(allowed), ranks, levels))
        fitted = slice(first - 1 if len(levels) > first + 1 else 0, last)
        slope, top = (
            np.polyfit(ranks[fitted], levels[fitted], 1) if len(levels) > 1 else (0, levels[0])
        )
        return float(top + slope * np.log(allowed))

    def incidents_at(self, threshold: float) -> int:
        return sum(level > threshold for level in self.levels)
