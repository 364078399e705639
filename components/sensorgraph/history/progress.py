"""Measure how far an asset without a history has come in collecting one."""

from dataclasses import dataclass

from sensorgraph.core.time import microseconds, tick_of
from sensorgraph.history.row_store import RowStore

COLLECT = "7d"  # a week shows the weekend, and is what the reference needs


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
    """Return how much of the `wanted` history has been collected, or None if none is wanted."""
    if wanted is None:
        return None
    partitions, state = store.history.partitions(), store.state
    ticks = [tick for partition in partitions for tick in (partition.first, partition.last)]
    ticks += [tick_of(moment) for moment in (state.first, state.newest) if moment]
    span = max(ticks, default=0) - min(ticks, default=0)
    return Progress(min(span / microseconds(wanted), 1), wanted, bool(ticks))
