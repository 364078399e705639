"""Declare a maintenance window, from times as a person writes them."""

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.text.local_time import typed_moment
from sensorgraph.core.time import tick_of
from sensorgraph.history.row_store import RowStore
from sensorgraph.incidents.answers import add_window
from sensorgraph.incidents.ledger import Ledger
from sensorgraph.incidents.review import Review
from sensorgraph.incidents.silences import MaintenanceWindow


def declare(
    ledger: Ledger, store: RowStore, zone: str | None, start: str, end: str, note: str | None
) -> MaintenanceWindow:
    """Add a window to the ledger and the review. A time without a zone is in the asset's `zone`."""
    paths = store.paths
    known = store.state.newest or (Review.load(paths).reviewed if paths.review.exists() else None)
    if known is None:
        raise SensorgraphError(
            f"{paths.asset} has no rows yet, so its clock is unknown. Run `sensorgraph run` first."
        )
    first, last = typed_moment(start, known, zone), typed_moment(end, known, zone, is_end=True)
    if tick_of(last) <= tick_of(first):
        raise SensorgraphError(
            f"the window ends at {end}, which is not after its start at {start}."
        )
    return add_window(ledger, paths, first, last, note)
