"""Keep the ledger and the reviews in step, so that a verdict reaches the pipeline, and a clone gets it back."""

from collections.abc import Iterable
from pathlib import Path

from sensorgraph.core.types import Json
from sensorgraph.incidents.ledger import Ledger
from sensorgraph.incidents.review import Review, editing
from sensorgraph.workspace.paths import Place


def open_ledger(root: Path, assets: Iterable[str]) -> Ledger:
    """With all that these assets' reviews hold."""
    ledger = Ledger.of(root)
    for place in (Place(root, asset) for asset in assets):
        if place.review.exists() and (incidents := Review.load(place).incidents):
            ledger.restore(place.asset, incidents)
    return ledger


def pass_on(ledger: Ledger, place: Place) -> None:
    with editing(place) as review:
        review.take_over(ledger.incidents(place.asset))


def answer(ledger: Ledger, root: Path, incident: str, verdict: str, note: str | None) -> Json:
    marked = ledger.mark(incident, verdict, note)
    pass_on(ledger, Place(root, marked["asset"]))
    return marked
