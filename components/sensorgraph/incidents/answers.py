"""Keep the ledger and the reviews in step, so that an answer reaches the pipeline, and a clone gets it back."""

from collections.abc import Iterable
from pathlib import Path

from sensorgraph.core.time import Moment
from sensorgraph.incidents.incident import Incident, Scope
from sensorgraph.incidents.ledger import Ledger
from sensorgraph.incidents.review import Review, editing
from sensorgraph.incidents.silences import MaintenanceWindow
from sensorgraph.workspace.paths import AssetPaths


def open_ledger(root: Path, assets: Iterable[str]) -> Ledger:
    """Open the ledger, and restore into it all that these assets' reviews hold."""
    ledger = Ledger.of(root)
    for paths in (AssetPaths(root, asset) for asset in assets):
        if paths.review.exists() and ((review := Review.load(paths)).incidents or review.maintenance):
            ledger.restore(paths.asset, review.incidents, review.maintenance)
    return ledger


def update_review(ledger: Ledger, paths: AssetPaths) -> None:
    with editing(paths) as review:
        review.take_from_ledger(ledger, paths.asset)


def answer(
    ledger: Ledger, root: Path, incident: str, verdict: str, note: str | None, saw: Scope | None = None
) -> Incident:
    marked = ledger.mark(incident, verdict, note, saw)
    update_review(ledger, AssetPaths(root, str(marked.asset)))
    return marked


def withdraw(ledger: Ledger, root: Path, name: str, note: str | None) -> Incident | MaintenanceWindow:
    withdrawn = ledger.withdraw(name, note)
    update_review(ledger, AssetPaths(root, str(withdrawn.asset)))
    return withdrawn


def add_window(ledger: Ledger, paths: AssetPaths, start: Moment, end: Moment, note: str | None) -> MaintenanceWindow:
    window = ledger.add_window(paths.asset, start, end, note)
    update_review(ledger, paths)
    return window
