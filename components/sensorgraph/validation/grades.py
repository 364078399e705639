"""How a file was read, and how fit each sensor is for training, in an operator's words."""

import numpy as np

from sensorgraph.reading.labels import ANOMALOUS, UNKNOWN
from sensorgraph.reading.readings import Readings, in_time_order
from sensorgraph.reading.stretches import last_true
from sensorgraph.workspace.schema import SECOND
from sensorgraph.workspace.storage import Array, Json

FLAT_ROWS = 120
GAP_STEPS = 10
FAR_OUT = 10  # times the span of the middle 98% of readings


def flat_rows(column: Array) -> Array:
    """For each row, how many rows in a row have held its value."""
    return np.arange(len(column), dtype=np.int32) - last_true(np.append(True, column[1:] != column[:-1])) + 1


def moves_freely(column: Array) -> bool:
    """Unlike a switch or a set point, for which a flat line is normal."""
    known = column[~np.isnan(column)]
    return len(known) > 1 and bool(np.mean(known[1:] != known[:-1]) > 0.5) and not np.mean(known == 0) > 0.02


def inspect(readings: Readings) -> Json:
    ordered, interval = in_time_order(readings), readings.interval
    steps = np.diff(ordered.clock)
    statuses = readings.notes.get("statuses", {})
    sensors = {name: _grade(ordered.values[:, i], statuses.get(name, {})) for i, name in enumerate(readings.sensors)}
    timed = readings.time is not None
    counts = [
        None if readings.labels is None else int((readings.labels == kind).sum()) for kind in (ANOMALOUS, UNKNOWN)
    ]
    return {
        "source": readings.source,
        "rows": len(readings),
        "sensors": list(readings.sensors),
        "start": readings.moment(ordered.clock[0]) if timed else None,
        "end": readings.moment(ordered.clock[-1]) if timed else None,
        "interval_seconds": interval and interval / SECOND,
        "gaps": int((steps > GAP_STEPS * interval).sum()) if interval else 0,
        "repeated_times": int((steps == 0).sum()),
        "in_order": ordered is readings,
        "anomalous_rows": counts[0],
        "unknown_label_rows": counts[1],
        **{field: {name: sensor[field] for name, sensor in sensors.items()} for field in next(iter(sensors.values()))},
        "read": readings.notes,
    }


def _grade(column: Array, statuses: dict[str, int]) -> Json:
    known = column[~np.isnan(column)]
    missing = len(column) - len(known)
    remarks = []
    if missing:
        said = ", ".join(f"{word!r} {count:,} times" for word, count in list(statuses.items())[:3])
        remarks.append(f"no value in {missing:,} of {len(column):,} rows" + (f" ({said})" if said else ""))
    if not len(known):
        return {"missing": missing, "mean": None, "min": None, "max": None, "grade": "unusable", "remarks": remarks}
    doubts = []
    low, high = np.quantile(known, [0.01, 0.99]).astype(float)
    if known.min() == known.max():
        doubts.append(f"never moves from {known[0]:g}, so there is nothing to learn from it")
    elif moves_freely(column) and (longest := int(flat_rows(column).max())) > FLAT_ROWS:
        doubts.append(f"holds one value for {longest:,} rows, and may have been stuck")
    far = known[(known < low - FAR_OUT * (high - low)) | (known > high + FAR_OUT * (high - low))]
    if high > low and len(far):
        doubts.append(
            f"{len(far):,} readings such as {far[0]:g} lie far out; list error codes in `read.missing_values`"
        )
    grade = "unusable" if missing > len(column) / 2 else "check" if doubts or missing > len(column) / 20 else "good"
    figures = {"mean": float(known.mean(dtype=float)), "min": float(str(known.min())), "max": float(str(known.max()))}
    return {"missing": missing, **figures, "grade": grade, "remarks": remarks + doubts}
