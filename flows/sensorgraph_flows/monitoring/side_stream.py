"""Score rows that are not an asset's newest: they have no times, are on another clock, or lie in
its past.
"""

import threading
from dataclasses import replace

import numpy as np

from sensorgraph.core.readings import Readings
from sensorgraph.core.scores import Scores
from sensorgraph.core.time import tick_of
from sensorgraph.core.types import Array, Json
from sensorgraph.incidents import transitions
from sensorgraph.incidents.incident import Incident
from sensorgraph.incidents.sightings import Sightings
from sensorgraph.lifecycle.recorder import interval_of
from sensorgraph.scoring.live import LiveResult, LiveScorer
from sensorgraph_flows.monitoring.stream import AssetStream, Taken
from sensorgraph_flows.notifications.incident_messages import MessageContext

UNSCORED = ("early", "refused")


class SideStream:
    """A scorer beside the asset's own, for one file or one caller. It stores nothing."""

    def __init__(
        self, stream: AssetStream, rows: Readings, name: str, is_cold: bool = False
    ) -> None:
        """Get ready for some first rows.

        Past ones follow on from the stored rows. `name` is for rows without times.
        """
        assert stream.live is not None
        self.stream = stream
        self.is_timed = rows.time is not None
        self.name = None if rows.time is not None else name
        self.is_past = stream.store.clock_mismatch(rows) is None
        if self.is_past and not is_cold:
            self.live = stream.scorer_before(int(rows.clock.min()))
            self.live.start_remembering()
        else:
            self.live = LiveScorer(stream.live.version, stream.live.model)
        self.begin = int(rows.clock.min()) if self.is_timed else 0
        self.recorded = self.begin - 1
        self._sighted: list[Incident] = []
        self._lock = threading.Lock()

    def push(self, rows: Readings, final: bool = False) -> LiveResult:
        if (own := self.stream.live) and own.version != self.live.version:
            self.live.swap(own.version, own.model)
        self.live.dismiss(self.stream.reporter.dismissed(self.is_timed, self.name))
        return self.live.push(self.live.model.own(rows), final)

    def answer(self, rows: Readings, outcomes: Array, final: bool = False) -> LiveResult:
        """Score the rows whose dates the asset's stream believed, and give the others their outcome
        as status.
        """
        is_scored = is_scorable(outcomes)
        return _merged(
            rows,
            np.where(is_scored, "new", outcomes),
            self.push(rows.take(is_scored), final),
            self.live,
        )

    def record(self, file: str | None = None) -> list[Json]:
        """Enter the incidents that the asset's own stream cannot find, and return the messages of
        them.
        """
        with self._lock:
            live, until = self.live, self.live.last_scored
            if (incidents := live.incidents()) == self._sighted or until is None:
                return []
            sightings = Sightings(
                incidents, interval_of(live.model, self.is_timed), self.recorded, until, self.name
            )
            # a gap in them is no silence of the feed, and nothing in them still goes on
            if self.is_past:
                reach = self.stream.reach()
                own = [
                    one
                    for one in incidents
                    if tick_of(one.raised) <= reach and one.problem != "silent"
                ]
                own = [transitions.end(one) for one in own if tick_of(one.raised) >= self.begin]
                sightings = replace(sightings, incidents=own, until=None)
            context = MessageContext(live.version, live.events(), file)
            messages = self.stream.reporter.enter(sightings, context) if sightings.incidents else []
            self.recorded, self._sighted = until, incidents
            return messages


def is_scorable(outcomes: Array) -> Array:
    return ~np.isin(outcomes, UNSCORED)


def answer_for(rows: Readings, taken: Taken, live: LiveScorer) -> LiveResult:
    """Answer each given row: a new one with its score, and any other with a status that says why it
    has none.
    """
    outcomes, newest = taken.intake.outcomes, taken.intake.newest_before
    answer = taken.answer or LiveResult(
        live.version, _unscored(rows.take(slice(0)), outcomes[:0], live), []
    )
    if len(rows) == len(taken.intake.new) and np.array_equal(rows.clock, taken.intake.new.clock):
        return answer
    is_late = (rows.clock < (newest or 0)) & is_scorable(outcomes)
    statuses = np.where(
        np.isin(outcomes, ("new", *UNSCORED)), outcomes, np.where(is_late, "late", "repeated")
    )
    return _merged(rows, statuses, answer, live)


def _merged(rows: Readings, statuses: Array, answer: LiveResult, live: LiveScorer) -> LiveResult:
    """Put the rows whose status is not `new` among the scored ones, in the order given."""
    is_scored, scores = statuses == "new", answer.scores
    others = _unscored(rows.take(~is_scored), statuses[~is_scored], live)
    if live.model.preparation.timing.resample:  # it answers for periods
        return replace(answer, scores=others.take(others.status != "repeated").followed_by(scores))
    if len(scores) != is_scored.sum() or not np.array_equal(scores.clock, rows.clock[is_scored]):
        scores = scores.take(np.searchsorted(scores.clock, rows.clock[is_scored]))
    return replace(answer, scores=scores.interleaved(others, is_scored))


def _unscored(rows: Readings, statuses: Array, live: LiveScorer) -> Scores:
    scores = Scores.unscored(rows.clock, "", live.model.sensors, True, rows.utc)
    scores.status[:] = statuses
    return scores
