"""Keep the ledger and the reviews in step, so that an answer reaches the pipeline, and a clone gets
it back.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.time import DAY, Moment, moved
from sensorgraph.history.journal import Journal
from sensorgraph.incidents.incident import Incident
from sensorgraph.incidents.ledger import Ledger
from sensorgraph.incidents.review import Review, editing
from sensorgraph.incidents.seen import Seen
from sensorgraph.incidents.silences import MaintenanceWindow
from sensorgraph.workspace.paths import AssetPaths

RESCORED_DAYS = 14
RESTORED = (
    "Verdicts and reviewed incidents are restored, and the monitor finds those of the last "
    f"{RESCORED_DAYS} days."
)


def open_ledger(root: Path, assets: Iterable[str]) -> Ledger:
    """Open the ledger, and restore into it all that these assets' reviews hold."""
    ledger, journal = Ledger.of(root), Journal(root)
    for paths in (AssetPaths(root, asset) for asset in assets):
        if journal.state(paths.asset).ledger:
            check_ledger(ledger, paths, journal)
        _restore(ledger, paths)
    return ledger


def check_ledger(ledger: Ledger, paths: AssetPaths, journal: Journal) -> None:
    with watched(ledger, paths, journal):
        pass


@contextmanager
def watched(ledger: Ledger, paths: AssetPaths, journal: Journal) -> Iterator[None]:
    """Notice if the ledger has lost some of an asset's incidents, and count them again after the
    block.

    What the review holds is then restored, and the newest rows are scored again for the rest.
    """
    with FileLock(paths.private("ledger.lock")):
        where, held = journal.state(paths.asset).ledger or (ledger.database.location, 0)
        if (
            where == ledger.database.location
            and held
            and (left := ledger.count(paths.asset)) < held
        ):
            _restore(ledger, paths)
            with journal.writing(paths.asset) as entry:
                entry.state.notice(
                    "lost ledger",
                    f"{where} has lost {held - left:,} of {held:,} incidents. {RESTORED}",
                )
                if entry.state.newest:
                    entry.rewind(moved(entry.state.newest, -RESCORED_DAYS * DAY))
        yield
        if (counted := (ledger.database.location, ledger.count(paths.asset))) != (where, held):
            journal.note(paths.asset, ledger=counted)


def _restore(ledger: Ledger, paths: AssetPaths) -> None:
    if paths.review.exists() and ((review := Review.load(paths)).incidents or review.maintenance):
        ledger.restore(paths.asset, review.incidents, review.maintenance)


def update_review(ledger: Ledger, paths: AssetPaths) -> None:
    with editing(paths) as review:
        review.take_from_ledger(ledger, paths.asset)


class SavedButNotReviewed(SensorgraphError):
    """The ledger has a change, and the review could not be brought up to it."""


def answer(
    ledger: Ledger, root: Path, incidents: Sequence[Seen], verdict: str, note: str | None
) -> list[Incident]:
    marked = ledger.mark_all(incidents, verdict, note)
    _pass_on(ledger, root, {str(one.asset) for one in marked})
    return marked


def withdraw(
    ledger: Ledger, root: Path, name: str, note: str | None
) -> Incident | MaintenanceWindow:
    withdrawn = ledger.withdraw(name, note)
    _pass_on(ledger, root, [str(withdrawn.asset)])
    return withdrawn


def add_window(
    ledger: Ledger, paths: AssetPaths, start: Moment, end: Moment, note: str | None
) -> MaintenanceWindow:
    window = ledger.add_window(paths.asset, start, end, note)
    _pass_on(ledger, paths.root, [paths.asset])
    return window


def _pass_on(ledger: Ledger, root: Path, assets: Iterable[str]) -> None:
    failures = []
    for asset in assets:
        try:
            update_review(ledger, AssetPaths(root, asset))
        except (SensorgraphError, OSError) as error:
            failures.append(error)
    if failures:
        raise SavedButNotReviewed(
            f"it is saved, but no training can learn it until this is mended: {failures[0]}"
        )
