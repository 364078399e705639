"""Set incidents against a log of failures: which were told, how early, and on which sensors."""

from collections.abc import Sequence

import numpy as np

from sensorgraph.core.readings import Readings
from sensorgraph.core.time import SECOND, tick_of
from sensorgraph.core.types import Array, Json
from sensorgraph.incidents.incident import Incident
from sensorgraph.incidents.wording import OF_THE_FEED
from sensorgraph.reading.label_files import LoggedFault


def warns_of(incidents: Sequence[Incident], faults: Sequence[LoggedFault], warning: int) -> Array:
    """Return whether each incident was raised during each fault, or within `warning` ticks before
    it.
    """
    raised = np.array([tick_of(incident.raised) for incident in incidents], np.int64)[:, None]
    starts, ends = (
        np.array([(fault.start, fault.end) for fault in faults], np.int64).reshape(-1, 2).T
    )
    is_about_a_sensor = np.array(
        [incident.problem not in OF_THE_FEED for incident in incidents], bool
    )[:, None]
    return np.asarray((raised >= starts - warning) & (raised <= ends) & is_about_a_sensor)


def fault_report(
    incidents: Sequence[Incident],
    faults: Sequence[LoggedFault],
    warning: int,
    watched: Readings,
    clock: Array,
) -> list[Json]:
    """Describe each logged fault by the first incident that warned of it.

    `clock` is that of the `watched` rows.
    """
    report, seconds = [], None if watched.time is None else SECOND
    for fault, warned in zip(faults, warns_of(incidents, faults, warning).T):
        own = sorted(
            (one for one, warns in zip(incidents, warned) if warns),
            key=lambda one: tick_of(one.raised),
        )
        lead = fault.start - tick_of(own[0].raised) if own else None
        report.append(
            {
                "start": watched.moment(fault.start),
                "end": watched.moment(fault.end),
                "what": fault.what,
                "watched": bool(((clock >= fault.start - warning) & (clock <= fault.end)).any()),
                "told": bool(own),
                "lead_seconds" if seconds else "lead_rows": lead and lead / (seconds or 1),
                "sensors": list(
                    dict.fromkeys(sensor for one in own for sensor in one.main_sensors)
                ),
                "incidents": [one.id for one in own],
            }
        )
    return report


def share_told_by_chance(incidents: Sequence[Incident], warning: int, clock: Array) -> float:
    """Return the share of all rows at which a failure would have counted as told."""
    raised = np.sort([tick_of(one.raised) for one in incidents if one.problem not in OF_THE_FEED])
    return float(
        (np.searchsorted(raised, clock, "right") > np.searchsorted(raised, clock - warning)).mean()
    )
