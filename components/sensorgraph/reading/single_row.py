"""Read a live stream's single rows by a shortcut.

Working out a frame's layout would cost more than scoring it.
"""

from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
import polars as pl

from sensorgraph.core.readings import Readings
from sensorgraph.core.time import EPOCH


def read_tidy_row(frame: Any, sensors: tuple[str, ...]) -> Readings | None:
    """Read one row of just these sensors' numbers and a `timestamp`.

    Anything else is left to the full reader.
    """
    if not hasattr(frame, "columns") or len(frame) != 1 or len(frame.columns) != len(sensors) + 1:
        return None
    cells = frame.row(0) if isinstance(frame, pl.DataFrame) else frame.to_numpy(object)[0]
    return read_tidy_record(dict(zip(list(frame.columns), cells)), sensors)


def read_tidy_record(row: Mapping[str, Any], sensors: tuple[str, ...]) -> Readings | None:
    if len(row) != len(sensors) + 1:
        return None
    when, numbers = row.get("timestamp"), [row.get(name) for name in sensors]
    if isinstance(when, str) and when[4:5] == "-":
        try:
            when = datetime.fromisoformat(when)
        except ValueError:
            return None
    if (
        not isinstance(when, datetime)
        or when != when
        or not all(isinstance(n, float | int) and abs(n) < 1e38 for n in numbers)
    ):
        return None
    time = (when - (EPOCH.replace(tzinfo=UTC) if when.tzinfo else EPOCH)) // timedelta(
        microseconds=1
    )
    return Readings(
        sensors,
        np.array([numbers], float),
        np.array([time]),
        utc=bool(when.tzinfo),
        source="the frame",
    )
