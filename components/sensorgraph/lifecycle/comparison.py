"""Measure what two models would have told people about the same rows: the faults found, and the
false incidents.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from sensorgraph.core.labels import ANOMALOUS
from sensorgraph.core.readings import Readings, in_time_order
from sensorgraph.core.stretches import runs
from sensorgraph.core.types import Array, Json
from sensorgraph.evaluation.assessment import assess, has_faults, with_faults
from sensorgraph.evaluation.incident_metrics import finders, rows_of
from sensorgraph.evaluation.settings import EvaluationSettings
from sensorgraph.scoring.model import Model

ENOUGH_FAULTS, MOST_REPLAYS = 20, 5  # short rows are used again with other faults
LATEST = 10  # rows after an injected fault, in which it may be raised


@dataclass(frozen=True)
class Record:
    """How one model did."""

    metrics: Json
    found: Array  # [faults] whether an incident told of each

    @property
    def false_incidents(self) -> int:
        return int(self.metrics["false_incidents"] or 0)

    def finds_clearly_more(self, other: "Record") -> bool:
        """Return whether it finds more than chance explains, by a sign test on the faults that only
        one finds.
        """
        gained = int((self.found & ~other.found).sum())
        lost = int((other.found & ~self.found).sum())
        return gained - lost >= 2 * (gained + lost) ** 0.5 > 0


def record_of(
    model: Model, rows: Readings, faulty: list[Readings], settings: EvaluationSettings
) -> Record:
    """Measure a model on some rows, and on their `faulty` copies if they have no faults of their
    own.
    """
    rows = in_time_order(rows.select(model.sensors))
    assessment = assess(model, rows, settings)
    if assessment.untouched is None:
        assert rows.labels is not None
        by_incident = finders(assessment.detections.incidents, rows.clock, rows.labels)
        return Record(assessment.metrics, np.asarray(by_incident.any(0)))
    anyway = {incident.raised for incident in assessment.untouched.incidents}
    found = [np.empty(0, bool)]
    for copy in faulty:
        news = [
            one
            for one in model.detect(copy.select(model.sensors), explains=False).incidents
            if one.raised not in anyway
        ]
        raised, (first, end) = rows_of(news, copy.clock)[:, 1, None], _faults_in(copy).T
        found.append(((raised >= first) & (raised < end + LATEST)).any(0))
    return Record(assessment.metrics, np.concatenate(found))


def faulty_copies(model: Model, rows: Readings, seed: int) -> list[Readings]:
    """Inject enough faults into copies of some rows, unless they have labelled ones."""
    return (
        []
        if has_faults(rows)
        else list(islice(_copies(model, in_time_order(rows), seed), MOST_REPLAYS))
    )


def _copies(model: Model, rows: Readings, seed: int) -> Iterator[Readings]:
    faults = 0
    while faults < ENOUGH_FAULTS:
        yield (copy := with_faults(model, rows, seed := seed + 1, first_kind=faults))
        faults += len(_faults_in(copy))


def _faults_in(rows: Readings) -> Array:
    return runs(np.asarray(rows.labels == ANOMALOUS))
