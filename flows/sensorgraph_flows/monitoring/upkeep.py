"""Check an asset's stored files, and recover what has been lost."""

import logging
from collections.abc import Callable
from contextlib import suppress

from filelock import Timeout

from sensorgraph.history.integrity import set_aside
from sensorgraph.history.parquet_store import Partition
from sensorgraph.history.row_store import RowStore, history_lock

log = logging.getLogger("sensorgraph")

CHECK_ROUNDS = 30  # between checks


def recover_files(store: RowStore, fetch_again: Callable[[Partition], int] = lambda _: 0) -> None:
    """Bring lost files back from DVC's cache, or else through `fetch_again`, which returns how many
    rows it got.

    While a run is at work, they wait.
    """
    told, unrecovered = [], []
    with suppress(Timeout), history_lock(store.paths.root).acquire(timeout=1):
        for loss in store.inventory.losses():
            if store.inventory.recover(loss):
                told.append(f"{loss} It is back from DVC's cache.")
            else:
                unrecovered.append(loss)
        for partition in [
            partition for partition in store.scored.partitions() if partition.is_damaged
        ]:
            set_aside(store.paths, partition.path)
            told.append(f"{partition.path} was damaged, and its scores are lost.")
        store.inventory.update()
    lost = [
        f"{loss} Its rows are lost, unless `dvc pull` or a backup has it." for loss in unrecovered
    ]
    try:
        for number, loss in enumerate(unrecovered):
            if rows := fetch_again(loss.partition):
                lost[number] = (
                    f"{loss} {rows:,} rows of its period were fetched from the source again."
                )
    finally:
        if text := " ".join([*told, *lost]):
            log.warning("%s: %s", store.paths.asset, text)
            store.notice("lost files", text)
