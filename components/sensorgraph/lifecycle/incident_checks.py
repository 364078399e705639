"""Check a challenger against incidents and their verdicts, whatever its metrics."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.readings import Readings
from sensorgraph.core.text.local_time import when
from sensorgraph.core.time import tick_of
from sensorgraph.incidents.feedback import bears_on
from sensorgraph.incidents.incident import Incident
from sensorgraph.incidents.silences import MaintenanceWindow
from sensorgraph.incidents.wording import NAMED, title
from sensorgraph.scoring.model import Model
from sensorgraph.signals.learned_verdicts import HARMLESS

MOST_REPLAYED = 30
# of an incident's rows; a model that alarms on more has found it, whatever it calls them
FLAGGED = 0.25


@dataclass(frozen=True)
class IncidentChecks:
    incidents: Sequence[Incident] = ()  # of the review, oldest first
    rows: Sequence[Readings] = ()  # where they may be replayed, each in time order
    windows: Sequence[MaintenanceWindow] = ()

    def missed_faults(self, challenger: Model, champion: Model) -> list[str]:
        """List the confirmed faults and open incidents that only the champion finds."""
        due = [
            found
            for found in self.incidents
            if found.kind != "data"
            and (found.verdict == "fault" or (found.is_open and found.needs_answer))
        ]
        return [
            found.id
            for found in due[-MOST_REPLAYED:]
            if not self._finds(challenger, found) and self._finds(champion, found)
        ]

    def applied_verdicts(self, challenger: Model, champion: Model) -> list[str]:
        """List the incidents and windows that the challenger has followed, and on which the
        champion is wrong.
        """
        taught = challenger.preparation.learned_verdicts
        before = champion.preparation.learned_verdicts
        trained_to = tick_of(champion.preparation.period[1])

        def champion_is_wrong(incident: Incident | MaintenanceWindow) -> bool:
            if taught[incident.id] in HARMLESS:
                return before.get(incident.id) != taught[incident.id]
            was_withheld = incident.id in before and before[incident.id] not in HARMLESS
            return tick_of(incident.start) <= trained_to and not was_withheld

        known: list[Incident | MaintenanceWindow] = [*self.incidents, *self.windows]
        return [one.id for one in known if one.id in taught and champion_is_wrong(one)]

    def titles(self, names: Sequence[str]) -> str:
        """Name some incidents and windows for a person."""
        titles = {one.id: f"the maintenance from {when(one.start)}" for one in self.windows}
        titles |= {one.id: title(one) for one in self.incidents}
        more = f" and {len(names) - NAMED} more" if len(names) > NAMED else ""
        return ", ".join(titles[name] for name in names[:NAMED]) + more

    def _finds(self, model: Model, incident: Incident) -> bool:
        pace, seen = model.preparation.pace, tick_of(incident.seen)
        # of a long one, its last day
        start = max(tick_of(incident.start), seen - pace.ticks(pace.day))
        lead_in = pace.ticks(
            pace.day if incident.kind == "lasting" else 2 * pace.hour + model.detector.context
        )
        for rows in self.rows:
            first, end = np.searchsorted(rows.clock, [start - lead_in, seen + pace.ticks(1)])
            if bears_on(incident, rows) and first < end and rows.clock[end - 1] >= start:
                try:
                    detections = model.detect(
                        rows.take(slice(first, end)).select(model.sensors),
                        first_row=int(first),
                        explains=False,
                    )
                except SensorgraphError:  # it needs another clock
                    return False
                flagged = (detections.scores.alarm | detections.scores.shifted)[
                    detections.scores.clock >= start
                ]
                return any(
                    tick_of(one.seen) >= start for one in detections.incidents
                ) or flagged.sum() > FLAGGED * len(flagged)
        return False
