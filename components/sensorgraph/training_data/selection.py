"""Choose the rows of a history to train on, and those to hold out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.labels import ANOMALOUS
from sensorgraph.core.names import key
from sensorgraph.core.readings import Readings, in_time_order
from sensorgraph.core.stretches import within
from sensorgraph.core.time import Moment, microseconds, moved, tick_of
from sensorgraph.core.types import Array
from sensorgraph.signals.settings import PrepareSettings
from sensorgraph.signals.timing.pace import Pace
from sensorgraph.training_data.feedback import AcceptedChange, TrainingFeedback, Withheld

MIN_ROWS = 50
# An accepted change is measured on its first days, or rows if they take longer. More would take in
# later wear.
MEASURED_DAYS, MEASURED_ROWS = 28, 4 * MIN_ROWS


@dataclass(frozen=True)
class Selection:
    history: Readings  # in time order
    normal: Array  # [rows] those to train on
    feedback: TrainingFeedback  # as far as it can be followed
    accepted: Sequence[tuple[int, int]] = ()  # the ticks of `prepare.accept`

    @property
    def change(self) -> AcceptedChange | None:
        return self.feedback.changes[-1] if self.feedback.changes else None

    def measured_until(self, change: AcceptedChange) -> int:
        """Return the tick of the last row in which a change is measured. It may be yet to come."""
        steady, clock = self.history.tick(change.steady), self.history.clock[self.normal]
        pace, last = Pace(self.history.interval), np.searchsorted(clock, steady) + MEASURED_ROWS
        by_rows = int(clock[last] if last < len(clock) else self.history.clock[-1] + 1)
        return max(steady + pace.ticks(MEASURED_DAYS * pace.day), by_rows)

    def is_withheld(self, ticks: Array, sensors: Sequence[str]) -> Array:
        """Return a mask of the readings that must not be learned, as [ticks, sensors].

        The ticks are sorted.
        """
        withheld = np.zeros((len(ticks), len(sensors)), bool)
        names = [key(sensor) for sensor in sensors]
        for one in self.feedback.withheld:
            start, end = map(self.history.tick, one.period)
            rows = slice(np.searchsorted(ticks, start), np.searchsorted(ticks, end, "right"))
            applies = one.is_fault | ~within(ticks[rows], self.accepted)
            withheld[rows] |= applies[:, None] & np.isin(
                names, [key(sensor) for sensor in one.sensors]
            )
        return withheld

    @cached_property
    def is_excluded(self) -> Array:
        """A mask of the whole rows that an incident or a maintenance window keeps from being
        learned.
        """
        return _excluded(self.history, self.feedback, self.accepted)

    @cached_property
    def sound(self) -> Readings:
        """The history, with the withheld readings missing."""
        history = self.history
        if not self.feedback.withheld:
            return history
        withheld = self.is_withheld(history.clock, history.sensors)
        return replace(history, values=np.where(withheld, np.nan, history.values))


def select(
    readings: Readings, settings: PrepareSettings, feedback: TrainingFeedback = TrainingFeedback()
) -> Selection:
    history = in_time_order(readings)
    accepted = [(history.tick(start), history.tick(end)) for start, end in settings.accept]
    withheld = _excluded(history, feedback, accepted)
    trusted = ~withheld if history.labels is None else ~withheld & (history.labels != ANOMALOUS)
    trusted &= ~history.within(settings.exclude)
    normal = trusted & _in_look_back(history, settings, ~withheld)
    # its sensors keep what they had before it
    for one in reversed(feedback.withheld) if settings.look_back else ():
        if normal[history.within([one.period])].any():
            before = history.clock < history.tick(one.period[0])
            normal |= trusted & before & _in_look_back(history, settings, ~withheld & before)
    for change in feedback.changes:
        if (normal & (history.clock >= history.tick(change.steady))).sum() < 2 * MIN_ROWS:
            feedback = _withholding(
                _deferred(feedback, change), change, history.moment(history.clock[-1])
            )
        elif tick_of(change.start) < tick_of(change.steady):
            # on its way, it was neither the old nor the new
            feedback = _withholding(feedback, change, moved(change.steady, -1))
    return Selection(history, normal, feedback, accepted)


def _excluded(
    history: Readings, feedback: TrainingFeedback, accepted: Sequence[tuple[int, int]]
) -> Array:
    is_unanswered = history.within(feedback.unanswered) & ~within(history.clock, accepted)
    return np.asarray(history.within(feedback.faults) | is_unanswered)


def _deferred(feedback: TrainingFeedback, change: AcceptedChange) -> TrainingFeedback:
    """Defer an accepted change until it has enough rows."""
    return replace(
        feedback,
        changes=[other for other in feedback.changes if other != change],
        verdicts={
            name: answer for name, answer in feedback.verdicts.items() if name != change.incident
        },
        moving_the_reference={
            id: own for id, own in feedback.moving_the_reference.items() if id != change.incident
        },
    )


def _withholding(
    feedback: TrainingFeedback, change: AcceptedChange, until: Moment
) -> TrainingFeedback:
    """Withhold a change's sensors from its start."""
    withheld = Withheld((change.start, until), change.sensors, is_fault=False)
    return replace(feedback, withheld=[*feedback.withheld, withheld])


def _in_look_back(readings: Readings, settings: PrepareSettings, free: Array) -> Array:
    """Return a mask of the rows within `look_back`.

    It counts back from the newest `free` row, so that an incident which stays open cannot use it
    up.
    """
    clock, chosen = readings.clock, np.ones(len(readings), bool)
    if readings.time is None and (settings.skip_start or isinstance(settings.look_back, str)):
        raise SensorgraphError(
            f"{readings.source}: it has no times, so give `prepare.look_back` in rows and no "
            "`skip_start`."
        )
    if settings.skip_start:
        chosen &= clock >= clock[0] + microseconds(settings.skip_start)
    if settings.look_back and free.any():
        newest = np.flatnonzero(free)[-1]
        if isinstance(settings.look_back, str):
            chosen &= clock > clock[newest] - microseconds(settings.look_back)
        else:
            chosen &= np.arange(len(clock)) > newest - settings.look_back
    return chosen
