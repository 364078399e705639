"""Measure how far an asset without a history has come in collecting one."""

from dataclasses import dataclass

import numpy as np

from sensorgraph.core.time import microseconds, tick_of
from sensorgraph.history.row_store import RowStore
from sensorgraph.reading.formats.files import may_be_data
from sensorgraph.workspace.paths import AssetPaths

COLLECT = "7d"  # a week shows the weekend, and is what the reference needs
NO_DATA = "It has no data yet. Put its history in its folder of data/raw, under `train`."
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
        return (
            f"It has collected {so_far} of the {self.wanted} that its first model needs "
            "(`source.collect`)."
        )


def has_no_data(paths: AssetPaths) -> bool:
    """Return whether an asset has no history yet.

    One whose files DVC knows, and has not pulled, is not such.
    """
    if not paths.raw.exists():
        return not paths.raw_pointer.exists()
    return not any(
        file.is_file() and may_be_data(file) for file in (paths.raw / "train").rglob("*")
    )


def why_untrained(store: RowStore, wanted: str | None) -> str | None:
    """Say what an asset without a champion waits for, or return None if it can be trained."""
    if progress := progress_of(store, wanted):
        return None if progress.is_enough else str(progress)
    return NO_DATA if has_no_data(store.paths) else None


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
