"""Keep an asset's review up to date with its champion and its ledger, before and after the gate."""

from collections.abc import Sequence

from sensorgraph.core.readings import Readings, in_time_order
from sensorgraph.core.storage import digest
from sensorgraph.core.time import tick_of
from sensorgraph.evaluation.data import Candidate, EvaluationData
from sensorgraph.history.journal import Journal
from sensorgraph.incidents import transitions
from sensorgraph.incidents.answers import check_ledger, open_ledger, update_review
from sensorgraph.incidents.ledger import TEST_DATA, Ledger
from sensorgraph.incidents.review import (
    Review,
    editing,
    load_references,
    save_references,
    with_reference,
)
from sensorgraph.incidents.sightings import Sightings
from sensorgraph.lifecycle.recorder import IncidentRecorder, interval_of
from sensorgraph.lifecycle.review import can_read, review_new_rows
from sensorgraph.lifecycle.settings import RetrainingSettings
from sensorgraph.registry.store import CHAMPION, Registry
from sensorgraph.scoring.model import Detections
from sensorgraph.workspace.paths import AssetPaths
from sensorgraph.workspace.renaming import renamed_in


def sync_verdicts(paths: AssetPaths, settings: RetrainingSettings, is_live: bool) -> None:
    """Bring the review up to the ledger, which others write to as well."""
    _sync(_ledger_for(paths, is_live), paths, settings, is_live)


def _sync(ledger: Ledger, paths: AssetPaths, settings: RetrainingSettings, is_live: bool) -> None:
    ledger.rename_sensors(paths.asset, renamed_in(paths.root, paths.asset))
    if is_live:
        check_ledger(ledger, paths, Journal(paths.root))
        IncidentRecorder(ledger, paths.asset).adopt(settings.adopt_after)
    update_review(ledger, paths)


def _ledger_for(paths: AssetPaths, is_live: bool) -> Ledger:
    """Open the ledger. An experiment gets a copy, as people are told what the real one holds."""
    if is_live:
        return open_ledger(paths.root, [paths.asset])
    real, copy, stored = Ledger.of(paths.root), Ledger.in_memory(), Review.load(paths)
    copy.restore(paths.asset, real.incidents(paths.asset), real.windows(paths.asset))
    copy.restore(paths.asset, stored.incidents, stored.maintenance)
    return copy


def review(
    registry: Registry, paths: AssetPaths, settings: RetrainingSettings, is_live: bool = True
) -> Review:
    """Update the asset's review, once for each new history."""
    before, file = Review.load(paths), paths.ingested / "history.parquet"
    ledger = _ledger_for(paths, is_live)
    ledger.rename_sensors(paths.asset, renamed_in(paths.root, paths.asset))
    if before.history != (new_digest := digest([file])):
        history, drifted, trained_to = in_time_order(Readings.load(file)), {}, None
        if version := registry.aliased(paths.asset, CHAMPION):
            champion = registry.load(version)
            save_references(
                paths, with_reference(load_references(paths), champion.relation_model.reference)
            )
            recorder = IncidentRecorder(ledger, paths.asset)
            drifted = review_new_rows(recorder, champion, history, before)
            trained_to = champion.preparation.period[1]
        with editing(paths) as stored:
            stored.history, stored.drift, stored.trained_to = new_digest, drifted, trained_to
            stored.reviewed, stored.rows = history.moment(history.clock[-1]), len(history)
    _sync(ledger, paths, settings, is_live)
    return Review.load(paths)


def record_after_gate(registry: Registry, all_paths: Sequence[AssetPaths]) -> Detections | None:
    """Record what the champion has learned, and the incidents in the rows that no earlier champion
    could review.

    Returns its view of the test data, if it took one that the report can use.
    """
    paths, version = all_paths[0], registry.aliased(all_paths[0].asset, CHAMPION)
    assert version is not None
    ledger = open_ledger(paths.root, [paths.asset])
    champion = registry.load(version)
    eval_data = EvaluationData.load(paths)
    ledger.follow_champion(paths.asset, champion.preparation.learned_verdicts)
    stored = Review.load(paths)
    own = next((other for other in all_paths if other.detector == version.detector), None)
    if stored.trained_to is None and own and "first_row" in eval_data.recent.notes:
        trial, rows = eval_data.compared(Candidate.load(own))
        found = [
            transitions.end(one)
            for one in trial.detect(rows, first_row=rows.notes["first_row"]).incidents
        ]
        ledger.record(
            paths.asset, Sightings(found, interval_of(trial, rows.time is not None), hindsight=True)
        )

    if (test := eval_data.test) is None:
        return None
    timed = test.time is not None
    follows = (
        timed and isinstance(stored.reviewed, str) and test.clock.min() > tick_of(stored.reviewed)
    )
    if follows or not timed or stored.trained_to is None:
        recording = None if follows else TEST_DATA
        recorder, rows = IncidentRecorder(ledger, paths.asset), test.select(champion.sensors)
        resumed = recorder.to_resume(champion, timed, recording)
        dismissed = recorder.dismissed(timed, recording)
        detections = (
            champion.detect(rows, resumed, dismissed=dismissed)
            if can_read(champion, test)
            else None
        )
        found = detections.incidents if detections else []
        ledger.record(
            paths.asset, Sightings(found, interval_of(champion, timed), recording=recording)
        )
        return None if resumed or set(test.sensors) != set(champion.sensors) else detections
    return None
