"""Find which columns have strayed from the reference for most of the last day, and how they got there."""

from collections import deque
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from sensorgraph.calibration.blocks import median
from sensorgraph.core.types import Array
from sensorgraph.preparation.reference import Reference
from sensorgraph.preparation.timing.pace import BLOCKS

SAMPLE = 10  # rows of each block
NEWEST_BLOCKS = 2
STILL_ASTRAY = 0.6  # of the limit; a lower bar to stay than to enter keeps one slow change from being told twice
# In a sensor's high parts of the score. These catch what a linear reference cannot, such as a change within one mode.
LOADED, STILL_LOADED = 4.0, 1.5
MOST_SUSPECTS = 8
RELATED = 0.1  # a partial correlation
REMEMBERED_DAYS = 400
ONSET = 0.15  # of a change's present size; it is taken to have begun when it was last smaller


@dataclass(frozen=True)
class Day:
    end: int  # its last tick
    mean: Array  # [columns] scaled


class Shifts:
    def __init__(self, reference: Reference) -> None:
        self.reference, columns = reference, len(reference.mean)
        # A ring of the last day's blocks. It starts out as normal.
        self.centred, self.tension = np.zeros((2, BLOCKS, SAMPLE, columns))
        self.loads = np.zeros((BLOCKS, columns))
        self.rows_astray = np.zeros((BLOCKS, columns), np.int16)  # of each block's sample, by the lower bar
        self.limits, self.blocks = reference.limits, 0
        self.days: deque[Day] = deque(maxlen=REMEMBERED_DAYS)
        self.today = Day(0, reference.mean)

    @property
    def whole(self) -> bool:
        return self.blocks >= BLOCKS

    def push(self, scaled: Array, loads: Array, uncertainty: Array, tick: int, day_ticks: int) -> None:
        """Add a block that ends at `tick`: some rows, and their parts of the score in each sensor's high parts."""
        # A reading that comes rounded may be off by half a step all day.
        rounding = np.where(np.isfinite(uncertainty), uncertainty / 2, 0)
        self.limits = self.reference.limits + rounding * np.sqrt(self.reference.precision.diagonal()) / STILL_ASTRAY
        slot, self.blocks = self.blocks % BLOCKS, self.blocks + 1
        self.centred[slot] = scaled[np.arange(SAMPLE) * len(scaled) // SAMPLE] - self.reference.mean
        self.tension[slot] = self.centred[slot] @ self.reference.precision
        self.loads[slot] = median(loads)
        straying = self.reference.straying(self.centred[slot], self.tension[slot], self.reference.precision.diagonal())
        self.rows_astray[slot] = (straying > STILL_ASTRAY * self.limits).sum(0)
        if self.blocks > BLOCKS and tick // day_ticks != self.today.end // day_ticks:
            self.days.append(self.today)
        self.today = Day(tick, self.reference.mean + self.centred.sum((0, 1)) / SAMPLE / min(self.blocks, BLOCKS))

    def held(self) -> Array:
        """Return whether each column weighed on the score for most of the newest block."""
        return np.asarray(self.loads[(self.blocks - 1) % BLOCKS] > STILL_LOADED)

    def loaded(self, limit: float) -> Array:
        """Return whether each column weighed on the score for most of the day."""
        return np.asarray((self.loads > limit).sum(0) > BLOCKS / 2)

    def astray(self, known: Collection[int]) -> dict[int, float]:
        """Return the columns that stray, with how many times their limit. `known` ones are astray already.

        The worst is set aside and the rest are judged again, so that it does not make its neighbours look astray.
        """
        reference, columns = self.reference, len(self.reference.mean)
        if (2 * self.rows_astray.sum(0) < BLOCKS * SAMPLE)[~reference.switches].all():  # so no median is astray
            return {}
        centred, tension = self.centred.reshape(-1, columns), self.tension.reshape(-1, columns)
        newest = np.isin(np.arange(len(centred)) // SAMPLE, (self.blocks - 1 - np.arange(NEWEST_BLOCKS)) % BLOCKS)
        is_known = np.isin(np.arange(columns), list(known))
        leniency = np.where(is_known, STILL_ASTRAY, 1)
        stiffness, pulls = reference.precision.diagonal(), np.empty((0, columns))
        found: dict[int, float] = {}
        while len(found) < np.clip(columns // 2, 1, MOST_SUSPECTS):
            straying = median(reference.straying(centred, tension, stiffness))
            over = (straying > leniency * self.limits) & ~reference.switches
            if (over & ~is_known).any():  # a fault that is over already is not the start of a change
                now = median(reference.straying(centred[newest], tension[newest], stiffness))
                over &= is_known | (now > STILL_ASTRAY * self.limits)
            over[list(found)] = False
            if not over.any():
                break
            worst = int(np.where(over, straying / leniency, 0).argmax())
            found[worst] = float(straying[worst] / self.limits[worst])
            # Marginalising one column is one step of a Cholesky factorisation of the precision.
            root = np.sqrt(stiffness[worst])
            pull = (reference.precision[worst] - pulls[:, worst] @ pulls) / root
            tension = tension - np.outer(tension[:, worst] / root, pull)
            stiffness, pulls = (stiffness - pull**2).clip(1e-9), np.vstack([pulls, pull])
        return found

    def neighbours(self, columns: list[int]) -> Array:
        """Return whether each column is one of these, or is related to one."""
        precision = self.reference.precision
        if not columns:
            return np.zeros(len(precision), bool)
        scale = np.sqrt(np.outer(precision.diagonal()[columns], precision.diagonal()))
        return np.asarray((np.abs(precision[columns]) > RELATED * scale).any(0))

    def onset(self, suspects: list[int]) -> int | None:
        """Find when the first suspect began to move. None if that was before the days that are remembered."""
        days = [*self.days, self.today]
        means = np.array([day.mean for day in days])
        change = means[:, suspects[0]] - self.reference.expected(means, suspects)[:, 0]
        before = np.flatnonzero(change[:-1] * np.sign(change[-1]) < ONSET * abs(change[-1]))
        return days[before[-1]].end if len(before) else None
