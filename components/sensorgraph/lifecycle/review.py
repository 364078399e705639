"""Let the champion look over new history before retraining: its incidents, and how far it has
drifted.
"""

import numpy as np

from sensorgraph.core.readings import Readings
from sensorgraph.core.time import tick_of
from sensorgraph.incidents.review import Review
from sensorgraph.lifecycle.gate import newer_than
from sensorgraph.lifecycle.recorder import IncidentRecorder
from sensorgraph.scoring.model import Model
from sensorgraph.validation.drift import drift


def review_new_rows(
    recorder: IncidentRecorder, champion: Model, history: Readings, before: Review
) -> dict[str, float]:
    """Record the incidents in the rows that are new to the champion, and return their drift."""
    new = np.flatnonzero(newer_than(champion, history))
    if not len(new) or not can_read(champion, history):
        return {}
    since = int(history.clock[new[0]]) - 1
    if (
        before.reviewed is not None
        and (history.clock <= tick_of(before.reviewed)).sum() == before.rows
    ):
        since = max(since, tick_of(before.reviewed))  # no row has come late
    recorder.follow(champion, history, since)
    return drift(history.take(new), champion.preparation)


def can_read(model: Model, rows: Readings) -> bool:
    return not (model.preparation.timing.resample and rows.time is None)
