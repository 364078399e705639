"""Have a model watch some rows, and enter what it finds in the ledger."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sensorgraph.core.readings import Readings
from sensorgraph.core.time import UNTIMED_STEP, microseconds, moved, tick_of
from sensorgraph.incidents.detection.figures import DAYS_BEFORE
from sensorgraph.incidents.feedback import is_change, steady_since
from sensorgraph.incidents.incident import Incident, oldest_first
from sensorgraph.incidents.ledger import Ledger
from sensorgraph.incidents.matching import is_same
from sensorgraph.incidents.sightings import Sightings
from sensorgraph.incidents.silences import dismissals_among
from sensorgraph.incidents.transitions import joined_trends
from sensorgraph.scoring.model import Model
from sensorgraph.signals.learned_verdicts import HARMLESS

WARM_UP_DAYS, MOST_WARM_UP_ROWS = 14, 300_000  # the slowest averages take that long to settle
ONSET_DAYS = 120  # how far back the start of a new lasting incident is looked for
ADOPTED = "Adopted after {}, by `retraining.adopt_after`."


@dataclass(frozen=True)
class IncidentRecorder:
    ledger: Ledger
    asset: str

    def to_resume(self, model: Model, timed: bool, recording: str | None = None) -> list[Incident]:
        """Return the lasting incidents that a model can follow.

        It is blind to one that it has learned is normal.
        """
        learned = model.preparation.learned_verdicts
        return [
            found
            for found in self.ledger.unended(self.asset)
            if (found.kind, found.recording, found.is_timed) == ("lasting", recording, timed)
            and learned.get(found.id) not in HARMLESS
        ]

    def follow(self, champion: Model, history: Readings, since: int) -> None:
        """Record the incidents in a sorted history's rows after the tick `since`."""
        self.ledger.follow_champion(self.asset, champion.preparation.learned_verdicts)
        resumed = self.to_resume(champion, history.time is not None)
        self.ledger.record(
            self.asset, self._detect(champion, history, since, warm_up_rows(champion), resumed)
        )

        lasting = self.to_resume(champion, history.time is not None)
        if fresh := [found for found in lasting if _is_young(found, since, champion)]:
            older = [found for found in lasting if found not in fresh]
            again = self._detect(
                champion, history, since, ONSET_DAYS * champion.preparation.pace.day, older
            )
            known = self.ledger.incidents(self.asset)
            traced = [_traced_back(found, again, known) for found in fresh]
            self.ledger.record(self.asset, replace(again, incidents=traced, until=None))

    def dismissed(self, timed: bool, recording: str | None = None) -> list[Incident]:
        return dismissals_on_clock(self.ledger.incidents(self.asset), timed, recording)

    def _detect(
        self, model: Model, history: Readings, since: int, rows: int, resumed: Sequence[Incident]
    ) -> Sightings:
        pace, timed = model.preparation.pace, history.time is not None
        first = int(np.searchsorted(history.clock, self.begin(since - pace.ticks(rows), since)))
        watched = history.take(slice(first, None)).select(model.sensors)
        detections = model.detect(watched, resumed, first, self.dismissed(timed), explains=False)
        return Sightings(
            detections.incidents, interval_of(model, timed), since, int(history.clock[-1])
        )

    def begin(self, earliest: int, latest: int) -> int:
        """Return the tick from which to warm a model up.

        To one that has learned a change, older rows look like a fault.
        """
        changes = [
            found
            for found in self.ledger.unended(self.asset)
            if found.is_learned and is_change(found)
        ]
        return max([earliest, *(min(tick_of(steady_since(change)), latest) for change in changes)])

    def adopt(self, after: str | None) -> None:
        """Answer `normal` where a lasting incident has been waiting for that long, by the data's
        clock.
        """
        if after is None:
            return
        for found in self.ledger.unended(self.asset):
            waited = (tick_of(found.seen) - tick_of(found.raised)) * (
                1 if found.interval else UNTIMED_STEP
            )
            is_waiting = found.kind == "lasting" and found.is_open and found.needs_answer
            if is_waiting and waited >= microseconds(after):
                self.ledger.mark(found.id, "normal", ADOPTED.format(after))


def dismissals_on_clock(
    incidents: Sequence[Incident], timed: bool, recording: str | None
) -> list[Incident]:
    """Return the dismissals that a tracker of such rows must know."""
    return [
        one
        for one in dismissals_among(incidents)
        if (one.recording, one.is_timed, one.problem) == (recording, timed, None)
    ]


def _traced_back(found: Incident, longer: Sightings, known: Sequence[Incident]) -> Incident:
    """Give an incident the start and the trend that a longer replay shows, as far back as its
    sensor's last one.
    """
    sightings = [
        replace(one, interval=longer.interval) for one in longer.incidents if one.kind == "lasting"
    ]
    earliest = min(
        (one for one in sightings if is_same(found, one)), key=oldest_first, default=found
    )
    ends = [
        one.seen
        for one in known
        if (one.kind, one.recording, one.is_timed) == ("lasting", None, found.is_timed)
        and one.main_sensors[:1] == found.main_sensors[:1]
        and tick_of(one.raised) < tick_of(found.raised)
    ]
    after_the_last = [moved(end, found.pace.ticks(1)) for end in ends]
    start = min(max([earliest.start, *after_the_last], key=tick_of), found.start, key=tick_of)
    own = {point.sensor for point in found.trend} or set(found.main_sensors)
    shown_from = tick_of(start) - found.pace.ticks(DAYS_BEFORE * found.pace.day)
    trend = [
        point
        for point in earliest.trend
        if point.sensor in own and tick_of(point.time) >= shown_from
    ]
    return replace(found, start=start, trend=joined_trends(tuple(trend), found.trend))


def _is_young(incident: Incident, since: int, model: Model) -> bool:
    """Return whether an incident may have begun before the rows that it was found in.

    It is raised up to a day before it is called lasting.
    """
    pace = model.preparation.pace
    return tick_of(incident.raised) > since - pace.ticks(pace.day)


def warm_up_rows(model: Model) -> int:
    return min(WARM_UP_DAYS * model.preparation.pace.day, MOST_WARM_UP_ROWS)


def interval_of(model: Model, timed: bool) -> int | None:
    """Return the step between a model's rows, or None for rows without times."""
    return (model.preparation.timing.interval or UNTIMED_STEP) if timed else None
