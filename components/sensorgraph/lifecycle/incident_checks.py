"""What incidents and their verdicts ask of a challenger, whatever its metrics."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.readings import Readings
from sensorgraph.core.time import tick_of
from sensorgraph.core.types import Json
from sensorgraph.incidents.feedback import fits
from sensorgraph.scoring.model import Model

MOST_REPLAYED = 30
FLAGGED = 0.25  # of an incident's rows; a model that alarms on more has found it, whatever it calls them


@dataclass(frozen=True)
class IncidentChecks:
    incidents: Sequence[Json] = ()  # of the review, oldest first
    rows: Sequence[Readings] = ()  # where they may be replayed, each in time order

    def missed_faults(self, challenger: Model, champion: Model) -> list[str]:
        """The confirmed faults and open incidents that only the champion finds."""
        due = [
            found
            for found in self.incidents
            if found["kind"] != "data" and (found["verdict"] == "fault" or not (found["verdict"] or found["end"]))
        ]
        return [
            found["id"]
            for found in due[-MOST_REPLAYED:]
            if not self._finds(challenger, found) and self._finds(champion, found)
        ]

    def applied_verdicts(self, challenger: Model, champion: Model) -> list[str]:
        """The incidents on which the champion is known to be wrong, and the challenger has been put right."""
        taught, before = (dict(map(str.split, model.preparation.obeyed)) for model in (challenger, champion))
        trained_to, applied_verdicts = champion.preparation.period[1], []
        for found in self.incidents:
            now, then = taught.get(found["id"]), before.get(found["id"])
            if now in ("normal", "dismiss"):
                is_wrong = then != now
            else:
                trained_on = now is not None and tick_of(found["start"]) <= tick_of(trained_to)
                is_wrong = trained_on and then not in ("fault", "unanswered")
            applied_verdicts += [found["id"]] * is_wrong
        return applied_verdicts

    def _finds(self, model: Model, incident: Json) -> bool:
        pace, seen = model.preparation.pace, tick_of(incident["seen"])
        start = max(tick_of(incident["start"]), seen - pace.ticks(pace.window))  # of a long one, its last day
        lead_in = pace.ticks(pace.window if incident["kind"] == "lasting" else 2 * pace.block + model.detector.context)
        for rows in self.rows:
            first, end = np.searchsorted(rows.clock, [start - lead_in, seen + pace.ticks(1)])
            if fits(incident, rows) and first < end and rows.clock[end - 1] >= start:
                try:
                    detections = model.detect(rows.take(slice(first, end)).select(model.sensors), first_row=int(first))
                except SensorgraphError:  # it needs another clock
                    return False
                flagged = (detections.scores.alarm | detections.scores.shifted)[detections.scores.clock >= start]
                return any(
                    tick_of(one["seen"]) >= start for one in detections.incidents
                ) or flagged.sum() > FLAGGED * len(flagged)
        return False
