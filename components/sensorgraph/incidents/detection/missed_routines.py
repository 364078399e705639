"""Notice a routine that has not come.

It raises no incident by itself, and explains the burst that it causes.
"""

from dataclasses import dataclass

import numpy as np

from sensorgraph.core.stretches import last_true
from sensorgraph.core.types import Array
from sensorgraph.signals.preparation import Preparation


@dataclass(frozen=True)
class Missed:
    column: int
    words: str  # such as "rise at 06:00, as it did on each of 21 days"


class MissedRoutines:
    STATE = ("idle",)

    def __init__(self, preparation: Preparation) -> None:
        self.routines, pace = preparation.habits.routines, preparation.pace
        self.columns = [
            preparation.signals.quantities.index(one.profile.target) for one in self.routines
        ]
        self.peaks = np.array([np.abs(one.profile.levels).max() for one in self.routines])
        self.recent = pace.aftermath * pace.step
        # each one's last reading outside its routine
        self.idle = np.full((1, len(self.routines)), np.nan)

    def push(self, values: Array, habit_sources: Array) -> None:
        """Take in consecutive rows. The routines' levels are the first of their habit sources."""
        if self.routines:
            self.values = values[:, self.columns]
            self.levels = habit_sources[:, : len(self.routines)]
            latest = last_true(np.abs(self.levels) < self.peaks / 10)
            self.idle = np.take_along_axis(np.vstack([self.values, self.idle[-1:]]), latest, 0)

    def at(self, row: int, time: int) -> list[Missed]:
        """List the routines that are due in one of the last rows, and whose columns have stayed
        where they were.
        """
        missed = []
        for place, (routine, column) in enumerate(zip(self.routines, self.columns)):
            level, idle = float(self.levels[row, place]), float(self.idle[row, place])
            if (
                abs(level) > self.peaks[place] / 4
                and abs(self.values[row, place] - idle) < abs(level) / 2
            ):
                jump = routine.last_jump(time, level, self.recent)
                if jump is not None:
                    missed.append(
                        Missed(
                            column,
                            f"{routine.what(jump)}, as it did {routine.how_often(jump)}",
                        )
                    )
        return missed
