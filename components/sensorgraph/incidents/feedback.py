"""Turn incidents and their verdicts into what the next training may learn."""

from collections.abc import Sequence

import numpy as np

from sensorgraph.core.readings import Readings
from sensorgraph.core.time import Moment, moved, tick_of
from sensorgraph.core.types import Array
from sensorgraph.incidents.incident import Incident
from sensorgraph.incidents.silences import MaintenanceWindow
from sensorgraph.signals.learned_verdicts import HARMLESS
from sensorgraph.training_data.feedback import AcceptedChange, TrainingFeedback, Withheld

NOTHING_TO_LEARN = ("silent", "dead", "rate")  # what was read during such a problem is sound
BEFORE, AFTER = 10, 30  # rows around an incident, in which it sets in and dies away
STEADY = 0.1  # a day shows the present behaviour if its change is within this share of the latest
# the newest always do. A change whose size varies from day to day would never have enough to learn
STEADY_ROWS = 120
LEAST_DAYS = 3  # in which to look for a trend
CLEAR_TREND = 2.0  # its squared t statistic. One day from before a step would give 3


def feedback_from(
    incidents: Sequence[Incident],
    windows: Sequence[MaintenanceWindow],
    history: Readings,
    withhold_unanswered: bool,
) -> TrainingFeedback:
    """Collect the feedback on a history from the incidents of its review, oldest first, and its
    maintenance windows.
    """
    feedback = TrainingFeedback()
    for window in windows:
        is_on_the_clock = isinstance(window.start, str) == (history.time is not None)
        if (
            is_on_the_clock
            and not window.is_withdrawn
            and tick_of(window.start) <= history.clock.max()
        ):
            feedback.verdicts[window.id] = "fault"
            feedback.faults.append((window.start, window.end))
            feedback.outages.append((window.start, window.end))
    for incident in incidents:
        if bears_on(incident, history) and (incident.verdict or withhold_unanswered):
            _add(feedback, incident, newest=history.moment(history.clock.max()))
    return feedback


def bears_on(incident: Incident, rows: Readings) -> bool:
    """Return whether an incident is on the clock of these rows, and began before their end."""
    same_clock = incident.recording is None and incident.is_timed == (rows.time is not None)
    return same_clock and tick_of(incident.start) <= int(rows.clock.max())


def _add(feedback: TrainingFeedback, incident: Incident, newest: Moment) -> None:
    verdict, is_lasting, ticks = incident.verdict, incident.kind == "lasting", incident.pace.ticks
    seen = moved(incident.start, -ticks(BEFORE)), moved(incident.seen, ticks(AFTER))
    whole = seen if incident.has_ended else (seen[0], max(seen[1], newest, key=tick_of))
    if incident.problem == "unfamiliar":  # its rows are just what the next model needs
        return
    if incident.problem in NOTHING_TO_LEARN:
        if verdict not in HARMLESS:
            feedback.outages.append(whole)
        return
    feedback.verdicts[incident.id] = verdict
    if verdict == "fault" and is_lasting and incident.hindsight:  # it has gone into the reference
        feedback.moving_the_reference[incident.id] = incident.suspects
    if verdict not in HARMLESS and (sensors := _sensors_to_withhold(incident)):
        feedback.withheld.append(Withheld(whole, sensors, is_fault=verdict == "fault"))
    elif verdict is None:
        feedback.unanswered.append(whole)
    elif verdict == "fault":
        feedback.faults.append(whole)
    elif verdict == "normal" and is_change(incident):
        change = AcceptedChange(
            incident.id, incident.start, steady_since(incident), incident.affected
        )
        feedback.changes.append(change)
        feedback.moving_the_reference[incident.id] = change.sensors
    elif is_lasting:  # the old behaviour is normal too
        feedback.confirmed_normal.append(seen)
        feedback.moving_the_reference[incident.id] = incident.affected
    else:
        until = (
            min(incident.scope.until, incident.seen, key=tick_of)
            if incident.kind == "sudden"
            else incident.seen
        )
        covered = seen[0], moved(until, ticks(AFTER))
        if incident.kind == "sudden":
            feedback.dismissals.append(incident.scope.to_json())
        if verdict == "normal":
            feedback.confirmed_normal.append(covered)
        if until != incident.seen:  # it went on after the person had looked
            unseen = moved(until, ticks(1)), whole[1]
            if sensors := _sensors_to_withhold(incident):
                feedback.withheld.append(Withheld(unseen, sensors, is_fault=False))
            else:
                feedback.unanswered.append(unseen)


def _sensors_to_withhold(incident: Incident) -> list[str]:
    """List the sensors to withhold in place of whole rows.

    A brief fault has none: it shakes more sensors than it names, and its rows are few. So does a
    stuck sensor, as controllers act on it. A garbled reading is the logger's alone.
    """
    length, pace = tick_of(incident.seen) - tick_of(incident.start), incident.pace
    is_long = incident.kind == "lasting" or length >= pace.ticks(pace.day)
    return incident.suspects if is_long or incident.problem == "garbled" else []


def is_change(incident: Incident) -> bool:
    """Return whether the plant has stayed as it became.

    A person may say so before a day has passed.
    """
    pace = incident.pace
    goes_on = tick_of(incident.seen) - tick_of(incident.start) >= pace.ticks(pace.hour)
    return not incident.has_ended and incident.kind != "data" and goes_on


def _is_steady(changes: Array) -> bool:
    """Return whether some daily changes are all alike, or vary without a trend.

    A loss of a share of the power varies with the wind, and must be learned from all of its days.
    """
    if (np.abs(changes - changes[-1]) <= STEADY * abs(changes[-1])).all():
        return True
    if len(changes) < LEAST_DAYS:
        return False
    explained = np.corrcoef(np.arange(len(changes)), changes)[0, 1] ** 2
    return bool(explained * (len(changes) - 2) < CLEAR_TREND * (1 - explained))


def steady_since(incident: Incident) -> Moment:
    """Find since when its main sensor has been as it is now.

    Wear that is accepted is learned at its present size.
    """
    times, changes = [], []
    for point in incident.trend:
        is_main = [point.sensor] == incident.main_sensors[:1] and tick_of(point.time) >= tick_of(
            incident.start
        )
        if is_main and isinstance(point.observed, float) and isinstance(point.expected, float):
            times.append(point.time)
            changes.append(point.observed - point.expected)
    if not times:
        return incident.start if incident.steady is None else incident.steady
    first = next(day for day in range(len(times)) if _is_steady(np.array(changes[day:])))
    pace = incident.pace
    steady = (
        moved(times[first], -pace.ticks(pace.day)),
        moved(incident.seen, -pace.ticks(STEADY_ROWS)),
    )
    return max(incident.start, min(steady, key=tick_of), key=tick_of)
