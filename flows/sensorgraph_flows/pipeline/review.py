"""Before retraining, the champion looks over the new history: its incidents, and how far it has drifted."""

from collections.abc import Sequence

from sensorgraph.core.readings import Readings, in_time_order
from sensorgraph.core.storage import digest
from sensorgraph.core.time import tick_of
from sensorgraph.evaluation.data import Candidate, Unseen
from sensorgraph.incidents.answers import open_ledger, pass_on
from sensorgraph.incidents.ledger import TEST_DATA, Sightings
from sensorgraph.incidents.review import Review, editing, load_references, save_references, with_reference
from sensorgraph.lifecycle.recorder import Follower, interval_of
from sensorgraph.lifecycle.review import can_read, examine
from sensorgraph.lifecycle.settings import RetrainingSettings
from sensorgraph.registry.store import CHAMPION, Registry
from sensorgraph.scoring.model import Watched
from sensorgraph.workspace.paths import Place


def take_verdicts(place: Place, settings: RetrainingSettings) -> None:
    """Bring the review up to the ledger, which others write to as well."""
    ledger = open_ledger(place.root, [place.asset])
    Follower(ledger, place.asset).adopt(settings.adopt_after)
    pass_on(ledger, place)


def review(registry: Registry, place: Place, settings: RetrainingSettings) -> Review:
    """Update the asset's review, once for each new history."""
    before, file = Review.load(place), place.ingested / "history.parquet"
    if before.history != (new_digest := digest([file])):
        history, drifted, trained_to = in_time_order(Readings.load(file)), {}, None
        if version := registry.aliased(place.asset, CHAMPION):
            champion = registry.load(version)
            save_references(place, with_reference(load_references(place), champion.preparation.reference))
            follower = Follower(open_ledger(place.root, [place.asset]), place.asset)
            drifted, trained_to = examine(follower, champion, history, before), champion.preparation.period[1]
        with editing(place) as stored:
            stored.history, stored.drift, stored.trained_to = new_digest, drifted, trained_to
            stored.reviewed, stored.rows = history.moment(history.clock[-1]), len(history)
    take_verdicts(place, settings)
    return Review.load(place)


def record_after_gate(registry: Registry, places: Sequence[Place]) -> Watched | None:
    """What the champion has learned, and the incidents in the rows that no earlier champion could review.

    Returns its view of the test data, if it took one that the report can use.
    """
    place, version = places[0], registry.aliased(places[0].asset, CHAMPION)
    assert version is not None
    ledger, champion, unseen = open_ledger(place.root, [place.asset]), registry.load(version), Unseen.load(place)
    ledger.note_learned(place.asset, champion.preparation.obeyed)
    stored = Review.load(place)
    own = next((other for other in places if other.detector == version.detector), None)
    if stored.trained_to is None and own and "first_row" in unseen.recent.notes:
        trial, rows = unseen.compared(Candidate.load(own))
        found = [one | {"end": one["seen"]} for one in trial.watch(rows, first_row=rows.notes["first_row"]).incidents]
        ledger.record(place.asset, Sightings(found, interval_of(trial, rows.time is not None), hindsight=True))

    if (test := unseen.test) is None:
        return None
    timed = test.time is not None
    follows = timed and isinstance(stored.reviewed, str) and test.clock.min() > tick_of(stored.reviewed)
    if follows or not timed or stored.trained_to is None:
        recording = None if follows else TEST_DATA
        resumed = Follower(ledger, place.asset).to_resume(champion, timed, recording)
        watched = champion.watch(test.select(champion.sensors), resumed) if can_read(champion, test) else None
        found = watched.incidents if watched else []
        ledger.record(place.asset, Sightings(found, interval_of(champion, timed), recording=recording))
        return None if resumed or set(test.sensors) != set(champion.sensors) else watched
    return None
