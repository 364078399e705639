"""What real machines have, and the plain simulated plant lacks.

Here it has weather and stops, a motor whose current rises with the cube of its speed, meters that
scatter more under load, and faults of a few per cent.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sensorgraph.core.ewma import smooth
from sensorgraph.core.stretches import covered
from sensorgraph.core.types import Array

DAY = 1440  # rows
SENSORS = ("TT001", "TT101")  # the air, and the winding of pump 101's motor, in °C
EDGES = [("TT001", "TT101"), ("IT101", "TT101"), ("TT001", "DPIT201"), ("TT001", "FIT301")]
# of a sensor during its fault
GAINS = {"IT101": 1.04, "DPIT201": 1.05, "FIT201": 0.96, "TT101": 1.05, "IT201": 0.97}
FAULT_EVERY = 3 * DAY + DAY // 2
STOP_EVERY = 2 * DAY  # on average
MILD = 12.0  # °C


@dataclass(frozen=True)
class Conditions:
    """What the plant is given, by row."""

    air: Array
    running: Array

    @classmethod
    def draw(cls, random: np.random.Generator, rows: int) -> "Conditions":
        days = np.arange(rows) / DAY
        # 4 K, for about two days
        fronts = 4 * np.sqrt(4 * DAY) * _lagged(random.normal(size=rows), 2 * DAY)
        air = (
            MILD
            - 8 * np.cos(2 * np.pi * days / 365)
            - 4 * np.cos(2 * np.pi * (days - 0.125))
            + _lagged(fronts, 60)
        )
        starts = random.integers(0, rows, max(rows // STOP_EVERY, 1))
        stops = np.column_stack([starts, starts + random.integers(30, 300, len(starts))])
        return cls(air, ~covered(stops, rows))

    @property
    def extra_demand(self) -> Array:
        return np.asarray(0.4 * (self.air - MILD))


def plan_faults(random: np.random.Generator, rows: int) -> list[tuple[str, int, int]]:
    """Plan a fault of a day or more on each sensor in turn: its sensor, its first row, and the row
    after its last.
    """
    faults = []
    for number, slot in enumerate(range(0, rows, FAULT_EVERY)):
        start = slot + int(random.integers(DAY // 4, DAY))
        end = min(start + int(random.integers(DAY, DAY + DAY // 2)), rows)
        faults += [(list(GAINS)[number % len(GAINS)], start, end)] * (start < end)
    return faults


def measured(
    plain: Array, names: Sequence[str], conditions: Conditions, random: np.random.Generator
) -> Array:
    """Return the plain plant's readings as real instruments would give them, followed by those of
    `SENSORS`.
    """
    rows, readings = len(plain), dict(zip(names, plain.T.copy()))
    speed = np.maximum(readings["P101"], 0) * conditions.running
    current = (2 + 8 * (speed / 50) ** 3) * conditions.running
    readings["IT101"] = current + random.normal(0, 0.05, rows)
    readings["IT201"] = np.where(
        conditions.running, readings["IT201"], random.normal(0, 0.05, rows)
    )
    # cold water is more viscous
    readings["DPIT201"] *= np.exp(-0.025 * (_lagged(conditions.air - MILD, 240)))
    for name in ("FIT101", "FIT201", "IT101", "IT201"):
        load = readings[name] / readings[name].mean()
        readings[name] += 0.01 * readings[name] * load * random.normal(size=rows)
    winding = conditions.air + _lagged(3 * current, 15)
    return np.column_stack(
        [
            *readings.values(),
            *(true + random.normal(0, 0.2, rows) for true in (conditions.air, winding)),
        ]
    )


def _lagged(values: Array, rows: int) -> Array:
    return smooth(values[:, None], np.zeros(1), 1 / rows)[:, 0]
