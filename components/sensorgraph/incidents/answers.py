"""Keep the ledger and the reviews in step, so that a verdict reaches the pipeline, and a clone gets it back."""

from collections.abc import Iterable
from pathlib import Path

from sensorgraph.incidents.incident import Incident
from sensorgraph.incidents.ledger import Ledger
from sensorgraph.incidents.review import Review, editing
from sensorgraph.workspace.paths import AssetPaths


def open_ledger(root: Path, assets: Iterable[str]) -> Ledger:
    """Open the ledger, and restore into it all that these assets' reviews hold."""
    ledger = Ledger.of(root)
    for paths in (AssetPaths(root, asset) for asset in assets):
        if paths.review.exists() and (incidents := Review.load(paths).incidents):
            ledger.restore(paths.asset, incidents)
    return ledger


def update_review(ledger: Ledger, paths: AssetPaths) -> None:
    with editing(paths) as review:
        review.take_from_ledger(ledger.incidents(paths.asset))


def answer(ledger: Ledger, root: Path, incident: str, verdict: str, note: str | None) -> Incident:
    marked = ledger.mark(incident, verdict, note)
    update_review(ledger, AssetPaths(root, str(marked.asset)))
    return marked
