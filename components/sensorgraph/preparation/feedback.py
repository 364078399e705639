"""What incidents and their verdicts mean for the next training. Periods are two moments, ends included."""

from collections.abc import Sequence
from dataclasses import dataclass

from sensorgraph.core.time import Moment, Period
from sensorgraph.preparation.reference import Reference


@dataclass(frozen=True)
class AcceptedChange:
    """A lasting change that was accepted as the new normal."""

    incident: str
    start: Moment
    steady: Moment  # from here on, the plant behaves as it does now
    sensors: Sequence[str]


@dataclass(frozen=True)
class TrainingFeedback:
    faults: Sequence[Period] = ()  # never trained on
    unanswered: Sequence[Period] = ()  # not trained on, unless `prepare.accept` lists them
    confirmed_normal: Sequence[Period] = ()  # trained on, however unusual they look
    harmless: Sequence[Period] = ()  # bursts like these are no incident
    outages: Sequence[Period] = ()  # of the feed, and not its habit
    changes: Sequence[AcceptedChange] = ()  # oldest first
    obeyed: Sequence[str] = ()  # a name for each lesson, by which the gate knows what a model has been taught
    basis: Sequence[str] = ()  # those of them that move the reference
    references: Sequence[Reference] = ()  # of earlier champions
    trained_to: Moment | None = None  # the champion's newest row
