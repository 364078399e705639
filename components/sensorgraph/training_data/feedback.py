"""What incidents and their verdicts mean for the next training."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from sensorgraph.core.time import Moment, Period
from sensorgraph.core.types import Json
from sensorgraph.signals.learned_verdicts import Answer


@dataclass(frozen=True)
class AcceptedChange:
    """A lasting change that was accepted as the new normal."""

    incident: str
    start: Moment
    steady: Moment  # from here on, the plant behaves as it does now
    sensors: Sequence[str]


@dataclass(frozen=True)
class Withheld:
    """Some sensors' readings, which are not learned. The rest of their rows is."""

    period: Period
    sensors: Sequence[str]
    is_fault: bool  # otherwise it is unanswered, and `prepare.accept` overrules it


@dataclass(frozen=True)
class TrainingFeedback:
    """The periods that a training must avoid or include, and the verdicts behind them."""

    faults: list[Period] = field(default_factory=list)  # whole rows that are never trained on
    # likewise, unless `prepare.accept` lists them
    unanswered: list[Period] = field(default_factory=list)
    withheld: list[Withheld] = field(default_factory=list)
    # trained on, however unusual they look
    confirmed_normal: list[Period] = field(default_factory=list)
    dismissals: list[Json] = field(default_factory=list)  # see `Preparation`
    outages: list[Period] = field(default_factory=list)  # of the feed, and not its habit
    changes: list[AcceptedChange] = field(default_factory=list)  # oldest first
    verdicts: dict[str, Answer | None] = field(default_factory=dict)  # see `LearnedVerdicts`
    # By incident id, among those of the `verdicts`: the sensors whose accepted behaviour is learned
    # anew.
    moving_the_reference: dict[str, Sequence[str]] = field(default_factory=dict)
    trained_to: Moment | None = None  # the champion's newest row
