"""Name the *occasion* of each row: which known transition came last, and how many rows ago.

A transition is a switch, such as a pump's changeover, or a routine's jump. No forecast foresees the
first, and the second is never quite the same. So calibration learns how large the errors usually
are on each occasion.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sensorgraph.core.arrays import thinned
from sensorgraph.core.stretches import RECURRENCE, last_true
from sensorgraph.core.types import Array
from sensorgraph.signals.habit_sources import Profile
from sensorgraph.signals.timing.calendar import OUTSIDE

PHASES = 64  # rows after a transition that are told apart
NONE = -1
# of a column's range. One that switches is hardly ever in one of them, and jumps across it
BINS = 10
GAP = 0.1  # of the share of its rarer state, that may lie in that bin all the same
COMMON = 0.2  # of the rows. A state with this share was no fault, even if it came only once
STAY_ROWS = 8  # that a state usually lasts. Shorter ones are spikes


@dataclass(frozen=True)
class Switch:
    column: int
    level: float  # scaled, between its two states
    times: int  # that it switched in the history
    takes_turns: bool  # both of its states are common


def find_switches(scaled: Array) -> list[Switch]:
    """Find the columns that have jumped between two lasting states several times, in rows that span
    0 to 1.
    """
    switches, sample = [], (thinned(scaled, 20_000) * BINS).astype(int).clip(0, BINS - 1)
    for column, bins in enumerate(sample.T):
        counts = np.bincount(bins, minlength=BINS)
        below = np.cumsum(counts) - counts
        rarer = np.minimum(below, len(bins) - below - counts)
        emptiest = int(((counts + 1) / (rarer + 1)).argmin())
        if counts[emptiest] < GAP * rarer[emptiest]:
            values, level = scaled[:, column], (emptiest + 0.5) / BINS
            rows = np.flatnonzero(_crossings(values, level)) + 1
            passes = np.count_nonzero(np.diff(values > level))
            stays = np.diff(rows, prepend=0, append=len(scaled)) >= STAY_ROWS
            times = int((stays[1:] & stays[:-1]).sum())
            takes_turns = bool(rarer[emptiest] > COMMON * len(bins))
            if times >= max(RECURRENCE - takes_turns, passes / 2) and len(rows) > 0.8 * passes:
                switches.append(Switch(column, level, times, takes_turns))
    return switches


def changeovers(values: Array) -> list[Array]:
    """For each column that switches between two states that are both common, list the rows at which
    it does.
    """
    span = np.ptp(values, axis=0)
    scaled = (values - values.min(0)) / np.where(span > 0, span, 1)
    switches = [switch for switch in find_switches(scaled) if switch.takes_turns]
    return [
        np.flatnonzero(_crossings(scaled[:, switch.column], switch.level)) + 1
        for switch in switches
    ]


def _crossings(values: Array, levels: Array | float) -> Array:
    """Return whether each row but the first has jumped across a level."""
    is_over = values > levels
    return np.asarray((is_over[1:] != is_over[:-1]) & (np.abs(np.diff(values, axis=0)) > 3 / BINS))


class OccasionStream:
    """Numbers the occasions in one stream of rows, as transition · PHASES + rows since."""

    STATE = ("previous", "last")

    def __init__(self, switches: Sequence[Switch], routines: Sequence[Profile], step: int) -> None:
        self.columns = [one.column for one in switches]
        self.levels = np.array([one.level for one in switches])
        self.step, self.previous, self.last = step, np.empty((0, len(switches))), NONE
        edges = {profile.calendar: set[int]() for profile in routines}
        for profile in routines:
            edges[profile.calendar] |= {
                knot - early for knot in profile.knots[2:-1:2] for early in (0, step)
            }
        self.edges = {
            calendar: np.unique(np.array(list(own)) % calendar.length)
            for calendar, own in edges.items()
        }

    def push(self, times: Array | None, scaled: Array) -> Array:
        """Return each row's occasion, or `NONE`."""
        occasions = (
            self._of_switches(scaled[:, self.columns])
            if self.columns
            else np.full(len(scaled), NONE)
        )
        first = len(self.columns)
        for calendar, edges in self.edges.items():
            if times is not None:
                positions = calendar.place(times)[1]
                latest = (np.searchsorted(edges, positions, "right") - 1) % len(edges)
                phases = (positions - edges[latest]) % calendar.length // self.step
                is_newer = (phases <= occasions % PHASES) & (positions != OUTSIDE)
                occasions = np.where(is_newer, (first + latest) * PHASES + phases, occasions)
            first += len(edges)
        return occasions

    def _of_switches(self, values: Array) -> Array:
        crossed = _crossings(
            np.vstack([self.previous if len(self.previous) else values[:1], values]), self.levels
        )
        rows = np.arange(len(values))
        switch = crossed.argmax(1)
        latest = last_true(np.asarray(crossed.any(1)))
        transitions = np.append(switch, self.last // PHASES)
        phases = np.where(latest >= 0, rows - latest, rows + 1 + self.last % PHASES)
        occasions = np.where(phases < PHASES, transitions[latest] * PHASES + phases, NONE)
        self.previous, self.last = values[-1:], int(occasions[-1])
        return occasions
