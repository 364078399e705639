"""Notice a routine that has not come.

It raises no incident by itself, and explains the burst that it causes.
"""

import numpy as np

from sensorgraph.signals.preparation import Preparation
from sensorgraph.signals.rows import Rows


def missed_routines(preparation: Preparation, rows: Rows) -> dict[int, str]:
    """Find the routines that are due in the last of some rows, and whose columns have stayed put.

    Returns:
        By column, words such as "rise at 06:00, as it did on each of 21 days".
    """
    pace = preparation.pace
    missed = {}
    # The routines' levels are the first of the habit sources.
    for routine, levels in zip(preparation.habits.routines, rows.habit_sources.T):
        column = preparation.signals.quantities.index(routine.profile.target)
        peak = np.abs(routine.profile.levels).max()
        level = float(levels[-1])
        idle = rows.values[np.abs(levels) < peak / 10, column]
        if (
            abs(level) > peak / 4
            and len(idle)
            and abs(rows.values[-1, column] - idle[-1]) < abs(level) / 2
        ):
            jump = routine.last_jump(int(rows.clock[-1]), level, pace.aftermath * pace.step)
            if jump is not None:
                missed[column] = f"{routine.what(jump)}, as it did {routine.how_often(jump)}"
    return missed
