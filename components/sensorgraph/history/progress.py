"""Measure how far an asset without a history has come in collecting one."""

from dataclasses import dataclass

import numpy as np

from sensorgraph.core.time import microseconds, tick_of
from sensorgraph.history.row_store import RowStore

COLLECT = "7d"  # a week shows the weekend, and is what the reference needs
LOOKED_AT = 10  # times the wanted history, counted back from the newest row


@dataclass(frozen=True)
class Progress:
    share: float
    wanted: str
    has_rows: bool

    @property
    def is_enough(self) -> bool:
        return self.share >= 1

    def __str__(self) -> str:
        if self.is_enough:
            return "It has collected enough history. The next run trains its first model."
        so_far = f"{int(100 * self.share)}%" if self.has_rows else "nothing"
        return f"It has collected {so_far} of the {self.wanted} that its first model needs (`source.collect`)."


def progress_of(store: RowStore, wanted: str | None) -> Progress | None:
    """Return how much of the `wanted` history has been collected, or None if none is wanted.

    A long gap counts for nothing, so one old value is no history.
    """
    if wanted is None:
        return None
    if not isinstance(newest := store.newest(), str):
        return Progress(0, wanted, has_rows=False)
    span, end = microseconds(wanted), tick_of(newest)
    steps = np.diff(store.times(end - LOOKED_AT * span, end, newest.endswith("Z")))
    return Progress(min(steps[steps <= span / 2].sum() / span, 1), wanted, has_rows=True)
