"""Bring a model's scorer to the state that it would have after an asset's stored rows."""

import logging
from collections.abc import Iterator, Sequence

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.scores import Scores
from sensorgraph.core.time import tick_of
from sensorgraph.core.version import __version__
from sensorgraph.history.row_store import RowStore
from sensorgraph.incidents.incident import Incident
from sensorgraph.lifecycle.recorder import IncidentRecorder, warm_up_rows
from sensorgraph.registry.store import CachedChampion
from sensorgraph.scoring.live import KEPT_ROWS, LiveScorer
from sensorgraph.scoring.model import Model
from sensorgraph_flows.monitoring.reporter import IncidentReporter

log = logging.getLogger("sensorgraph")

ROWS_AT_ONCE = 100_000


def key_of(champion: CachedChampion) -> str:
    """Name a model with the code that runs it. A saved state fits no other."""
    return (
        f"{champion.version} {champion.folder.name} {__version__} {champion.renamed or ''}".strip()
    )


def warm_up_span(model: Model) -> int:
    """Return for how many microseconds a model must see rows before it is warm."""
    return model.preparation.pace.ticks(max(warm_up_rows(model), KEPT_ROWS))


def scorer_from_before(
    tick: int, champion: CachedChampion, model: Model, store: RowStore, reporter: IncidentReporter
) -> tuple[LiveScorer, int]:
    """Return a scorer that has not seen `tick`, and the time from which it needs the stored rows.

    It has the latest state that was saved before then. If there is none, it is cold, and needs the
    rows of a warm-up.
    """
    if saved := store.journal.snapshot(store.paths.asset, key_of(champion), tick):
        live = LiveScorer(champion.version, model, remembers=False)
        try:
            live.restore(saved)
            return live, (live.latest or 0) + 1
        except ValueError as error:
            log.warning(
                "%s: its saved state cannot be used (%s), so its rows are replayed.",
                store.paths.asset,
                error,
            )
    day = model.preparation.pace.ticks(model.preparation.pace.day)
    newest = tick_of(store.newest() or tick)
    last = min(newest, tick - 1)
    lasting, begin = resume_point(model, reporter, (last - warm_up_span(model)) // day * day, last)
    return LiveScorer(champion.version, model, lasting, remembers=False), begin


def resume_point(
    model: Model, reporter: IncidentReporter, earliest: int, newest: int
) -> tuple[Sequence[Incident], int]:
    """Return the lasting incidents to go on with, and the time from which to warm up."""
    try:
        reporter.ledger.follow_champion(reporter.paths.asset, model.preparation.learned_verdicts)
        recorder = IncidentRecorder(reporter.ledger, reporter.paths.asset)
        return recorder.to_resume(model, timed=True), recorder.begin(earliest, newest)
    except SensorgraphError as error:  # it scores all the same, and finds them again
        log.warning("%s", error)
        return [], earliest


def replayed(live: LiveScorer, store: RowStore, start: int, end: int) -> Iterator[Scores]:
    """Score the stored rows from `start` to `end`, a bounded number at a time."""
    if not isinstance(newest := store.newest(), str):
        return
    span, end = live.model.preparation.pace.ticks(ROWS_AT_ONCE), min(end, tick_of(newest))
    while start <= end:
        if (
            rows := store.rows(start, min(start + span - 1, end), newest.endswith("Z"))
        ) is not None:
            yield live.push(live.model.own(rows)).scores
        start += span
