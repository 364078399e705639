"""Say how a file was read, and how fit each sensor is for training, in an operator's words."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from sensorgraph.core.errors import SensorgraphError, counted
from sensorgraph.core.labels import ANOMALOUS, UNKNOWN
from sensorgraph.core.readings import Readings, in_time_order
from sensorgraph.core.states import is_code
from sensorgraph.core.stretches import last_true, runs
from sensorgraph.core.time import SECOND
from sensorgraph.core.types import Array, Json
from sensorgraph.signals.kinds.recognition import recognise
from sensorgraph.signals.kinds.signals import Signals
from sensorgraph.signals.sensors import likely_inputs
from sensorgraph.signals.settings import PrepareSettings
from sensorgraph.training_data.advice import advise
from sensorgraph.training_data.screening.findings import Finding
from sensorgraph.training_data.screening.outages import outages
from sensorgraph.training_data.selection import select
from sensorgraph.training_data.survey import survey
from sensorgraph.validation.coverage import expected_coverage

GLITCHES = ("error_codes", "spikes")
FLAT_ROWS = 120
GAP_STEPS, LISTED_OUTAGES = 10, 50
FAR_OUT = 10  # times the span of the middle 98% of readings


def flat_rows(column: Array) -> Array:
    """Count, for each row, how many rows in a row have held its value."""
    return (
        np.arange(len(column), dtype=np.int32)
        - last_true(np.append(True, column[1:] != column[:-1]))
        + 1
    )


def moves_freely(column: Array) -> bool:
    """Return whether a sensor moves all the time, unlike a switch or a set point."""
    known = column[~np.isnan(column)]
    return (
        len(known) > 1
        and bool(np.mean(known[1:] != known[:-1]) > 0.5)
        and not np.mean(known == 0) > 0.02
    )


def inspect_history(readings: Readings) -> Json:
    """Grade a history, with its kinds of signal and what screening would set aside under the
    default settings.
    """
    selection = select(readings, PrepareSettings())
    ordered = selection.history
    try:
        found = survey(ordered, selection.normal, PrepareSettings())
    except SensorgraphError:  # it could not be trained on, which is no reason not to show it
        return inspect(readings, recognise(ordered, {}, ordered.interval)) | {"advice": []}
    advice = [asdict(one) for one in advise(found)]
    return inspect(readings, found.signals, found.screen.findings) | {"advice": advice}


def inspect(readings: Readings, signals: Signals, findings: Sequence[Finding] = ()) -> Json:
    ordered, interval = in_time_order(readings), readings.interval
    steps = np.diff(ordered.clock)
    statuses = readings.notes.get("statuses", {})
    is_sound = ~outages(ordered.values)
    sensors = {
        name: _grade(name, column, is_sound, statuses.get(name, {}), signals, findings)
        for name, column in zip(ordered.sensors, ordered.values.T)
    }
    timed = readings.time is not None
    counts = [
        None if readings.labels is None else int((readings.labels == kind).sum())
        for kind in (ANOMALOUS, UNKNOWN)
    ]
    return {
        "source": readings.source,
        "rows": len(readings),
        "sensors": list(readings.sensors),
        "start": readings.moment(ordered.clock[0]) if timed else None,
        "end": readings.moment(ordered.clock[-1]) if timed else None,
        "interval_seconds": interval and interval / SECOND,
        "gaps": int((steps > GAP_STEPS * interval).sum()) if interval else 0,
        "outages": _outages(ordered),
        "repeated_times": int((steps == 0).sum()) + readings.notes.get("repeated_times", 0),
        "in_order": ordered is readings,
        "likely_inputs": likely_inputs(readings.sensors),
        "anomalous_rows": counts[0],
        "unknown_label_rows": counts[1],
        **{
            field: {name: sensor[field] for name, sensor in sensors.items()}
            for field in next(iter(sensors.values()))
        },
        "set_aside": [finding.to_json() for finding in findings],
        "read": readings.notes,
    }


def _outages(ordered: Readings) -> list[Json]:
    """List the longest periods in which nothing was read, in time order: those without rows, and
    without values.
    """
    clock, step = ordered.clock, ordered.interval or 1
    gaps = np.flatnonzero(np.diff(clock) > GAP_STEPS * step)
    found = [(clock[row] + step, clock[row + 1] - step, "no rows") for row in gaps]
    empty = runs(np.all(np.isnan(ordered.values), axis=1))
    found += [
        (clock[first], clock[end - 1], "rows without values")
        for first, end in empty
        if end - first > GAP_STEPS
    ]
    longest = sorted(sorted(found, key=lambda outage: outage[0] - outage[1])[:LISTED_OUTAGES])
    return [
        {"start": ordered.moment(start), "end": ordered.moment(end), "what": what}
        for start, end, what in longest
    ]


def _grade(
    sensor: str,
    column: Array,
    is_sound: Array,
    statuses: dict[str, int],
    signals: Signals,
    findings: Sequence[Finding],
) -> Json:
    known, kind = column[~np.isnan(column)], signals.kind(sensor)
    about = {
        "kind": kind.name,
        "missing": len(column) - len(known),
        "mean": None,
        "min": None,
        "max": None,
    }
    remarks = [*signals.describe(sensor), *_on_gaps(column, statuses)]
    if not len(known):
        return about | {"grade": "unusable", "remarks": remarks}
    if not is_code(known).any():
        about |= {
            "mean": float(known.mean(dtype=float)),
            "min": float(str(known.min())),
            "max": float(str(known.max())),
        }
    doubts = _doubts(column[is_sound]) if kind.has_range else []
    glitches = [one for one in findings if one.reason in GLITCHES and sensor in one.sensors]
    if impossible := sum(one.rows for one in glitches):
        example = glitches[0].value
        doubts = doubts or [f"has {counted(impossible, 'impossible reading')}, such as {example:g}"]
    lost = 1 - len(known) / (len(column) * expected_coverage(column, sensor in signals.holds))
    grade = "unusable" if lost > 0.5 else "check" if doubts or lost > 0.05 else "good"
    return about | {"grade": grade, "remarks": remarks + doubts}


def _on_gaps(column: Array, statuses: dict[str, int]) -> list[str]:
    missing = np.isnan(column)
    if not missing.any():
        return []
    remark = f"no value in {missing.sum():,} of {len(column):,} rows"
    if statuses:
        said = ", ".join(
            f"{word!r} in {counted(count, 'row')}" for word, count in list(statuses.items())[:3]
        )
        remark += f" ({said}; if a word is a state, give it a number in `read.states`)"
    first = int(missing.argmin())
    return [remark, f"added after {first:,} rows"] if first > len(column) / 20 else [remark]


def _doubts(column: Array) -> list[str]:
    known, doubts = column[~np.isnan(column)], list[str]()
    if not len(known):
        return doubts
    if known.min() == known.max():
        doubts.append(f"never moves from {known[0]:g}, so there is nothing to learn from it")
    elif moves_freely(column) and (longest := int(flat_rows(column).max())) > FLAT_ROWS:
        doubts.append(f"holds one value for {longest:,} rows, and may have been stuck")
    low, high = np.quantile(known, [0.01, 0.99]).astype(float)
    far = known[(known < low - FAR_OUT * (high - low)) | (known > high + FAR_OUT * (high - low))]
    if high > low and len(far):
        doubts.append(f"lies far out in {counted(len(far), 'row')}, such as at {far[0]:g}")
    return doubts
