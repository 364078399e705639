"""A simulated three-stage water plant that knows its true graph and the true cause of each fault.

Raw water fills tank 101, is dosed on its way to tank 201, is filtered into tank 301, and is pumped
to a town with a daily demand. Controllers act on the readings, so a sensor's fault spreads.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sensorgraph.core.readings import Readings
from sensorgraph.core.storage import atomic_write, write_json
from sensorgraph.core.time import UNITS
from sensorgraph.core.types import Array
from sensorgraph.simulation import realism
from sensorgraph.simulation.radio import collect
from sensorgraph.simulation.settings import SimulationSettings

DAY = 1440  # rows, one a minute
YEAR = 365 * DAY
# m³/h and bar from the year's mean, where there are seasons
SUMMER_DEMAND, SUMMER_SUPPLY = 7.5, -0.2
START = int(np.datetime64("2025-01-06", "us").astype(int))
PROCESSES = r"(\d)\d\d"

# sensor: (noise of its reading, the sensors that it directly depends on)
SENSORS: dict[str, tuple[float, tuple[str, ...]]] = {
    "PIT101": (0.01, ()),  # supply pressure, bar
    "MV101": (0.5, ("LIT101",)),  # inlet valve, %
    "FIT101": (0.6, ("MV101", "PIT101")),  # flows are in m³/h
    "LIT101": (0.05, ("FIT101", "FIT102")),  # levels are in %
    "P101": (0.5, ("LIT201",)),  # pump speeds are in %
    "FIT102": (0.6, ("P101",)),
    "IT101": (0.1, ("P101",)),  # motor current, A
    "P201": (0.5, ("FIT102",)),  # dosing pump
    "AIT201": (0.005, ("P201", "FIT102")),  # chlorine, mg/l
    "LIT201": (0.05, ("FIT102", "FIT201")),
    "P202": (0.5, ("LIT301",)),
    "FIT201": (0.6, ("P202",)),
    "IT201": (0.1, ("P202",)),
    "DPIT201": (0.005, ("FIT201",)),  # pressure across the filter
    "LIT301": (0.05, ("FIT201", "FIT301")),
    "FIT301": (0.6, ()),  # the town's demand
    "P301": (0.5, ("FIT301",)),
    "P302": (0.0, ("FIT301",)),  # the peak pump, on or off
    "PIT301": (0.01, ("P301", "P302", "FIT301")),
    "AIT301": (0.005, ("AIT201",)),
}
EDGES = [(source, target) for target, (_, sources) in SENSORS.items() for source in sources]

# kind: where it can strike. A leak shows in its tank's level, and a worn pump in the flow that it
# delivers.
CAUSES = {
    "drift": ("FIT101", "DPIT201", "PIT301", "IT101"),
    "stuck": ("FIT102", "FIT201", "FIT301"),
    "leak": ("LIT101", "LIT201", "LIT301"),
    "degraded_pump": ("FIT102", "FIT201"),
    "replay": ("FIT101", "IT201", "P301", "DPIT201"),
    "erratic": ("PIT101", "AIT201", "IT101", "FIT201"),  # a loose connection
    "hunting": ("MV101", "P101", "P202"),  # a control loop that oscillates
}


@dataclass(frozen=True)
class Fault:
    kind: str
    cause: str
    start: int  # rows of the test data
    end: int  # exclusive


@dataclass(frozen=True)
class Simulation:
    history: Readings
    test: Readings
    faults: list[Fault]
    edges: Sequence[tuple[str, str]] = tuple(EDGES)

    def write(self, folder: Path) -> None:
        for part, readings in (("train", self.history), ("test", self.test)):
            with atomic_write(folder / part / "simulated.csv") as scratch:
                readings.to_frame().write_csv(scratch, datetime_format="%Y-%m-%d %H:%M:%S")
        write_json(
            folder / "simulated.json",
            {"edges": self.edges, "faults": [vars(fault) for fault in self.faults]},
        )


def simulate(
    settings: SimulationSettings = SimulationSettings(), faulty: bool = True
) -> Simulation:
    random = np.random.default_rng(settings.seed)
    split, rows = settings.history_days * DAY, (settings.history_days + settings.test_days) * DAY
    sensors, edges = tuple(SENSORS), EDGES
    if settings.realistic:
        conditions = realism.Conditions.draw(random, rows)
        faults = (
            [Fault("gain", *fault) for fault in realism.plan_faults(random, rows - split)]
            if faulty
            else []
        )
        values = _Plant(random, DAY + rows, DAY, [], False, conditions).run()[DAY:]
        values = realism.measured(values, sensors, conditions, random)
        sensors, edges = (*sensors, *realism.SENSORS), [*edges, *realism.EDGES]
        for fault in faults:
            values[split + fault.start : split + fault.end, sensors.index(fault.cause)] *= (
                realism.GAINS[fault.cause]
            )
    else:
        faults = _plan_faults(random, rows - split) if faulty else []
        values = run_plant(random, split, rows, faults)
    if settings.radio:
        values = collect(values, [name[-3] for name in sensors], random)
    whole = as_readings(values, split, faults, sensors)
    return Simulation(
        replace(whole.take(slice(split)), labels=None),
        whole.take(slice(split, None)),
        faults,
        edges,
    )


def run_plant(
    random: np.random.Generator, split: int, rows: int, faults: list[Fault], seasons: bool = False
) -> Array:
    """Simulate the readings, [rows, sensors]. The faults' rows count from `split`."""
    return _Plant(random, DAY + rows, DAY + split, faults, seasons).run()[DAY:]  # a day to settle


def as_readings(
    values: Array, split: int, faults: list[Fault], sensors: tuple[str, ...] = tuple(SENSORS)
) -> Readings:
    labels = np.zeros(len(values), np.int8)
    for fault in faults:
        labels[split + fault.start : split + fault.end] = 1
    time = START + np.arange(len(values)) * UNITS["min"]
    return Readings(
        sensors, values.round(4).astype(np.float32), time, labels, source="the simulated plant"
    )


def _plan_faults(random: np.random.Generator, rows: int) -> list[Fault]:
    """Plan two faults a day, each kind in turn."""
    faults = []
    for number, slot in enumerate(range(0, rows, DAY // 2)):
        kind = list(CAUSES)[number % len(CAUSES)]
        start = slot + int(random.integers(200, 450))
        faults.append(
            Fault(
                kind, str(random.choice(CAUSES[kind])), start, start + int(random.integers(60, 150))
            )
        )
    return faults


class _Plant:
    def __init__(
        self,
        random: np.random.Generator,
        rows: int,
        test_start: int,
        faults: list[Fault],
        seasons: bool,
        conditions: realism.Conditions | None = None,
    ) -> None:
        self.running, self.extra_demand = np.ones(rows), np.zeros(rows)
        if conditions:
            self.running[DAY:], self.extra_demand[DAY:] = (
                conditions.running,
                conditions.extra_demand,
            )
        # from -1 in January to 1 in July
        self.summer = -np.cos(2 * np.pi * np.arange(rows) / YEAR) * seasons
        self.faults = {
            test_start + row: (f, row - f.start) for f in faults for row in range(f.start, f.end)
        }
        self.column = {name: index for index, name in enumerate(SENSORS)}
        self.noise = random.normal(size=(rows, len(SENSORS))) * [
            noise for noise, _ in SENSORS.values()
        ]
        self.shocks = random.normal(size=(rows, 8))
        self.readings = np.zeros((rows, len(SENSORS)))
        self.row = 0

    def run(self) -> Array:
        levels = {"LIT101": 55.0, "LIT201": 55.0, "LIT301": 55.0}
        seen, chlorine, delivered, peak_pump = dict(levels), 1.0, 0.8, 0.0
        gust, wander = np.zeros((2, 8))
        for row, shocks in enumerate(self.shocks):
            self.row = row
            gust = 0.95 * gust + 0.44 * shocks
            # smooth disturbances of size 1 that last about an hour
            wander += 0.05 * (gust - wander)
            phase = 2 * np.pi * self.row / DAY
            demand = 50 - 12 * np.cos(phase) - 7 * np.cos(2 * phase - 1) + 3 * wander[0]
            demand = (
                demand + SUMMER_DEMAND * self.summer[row] + self.extra_demand[row]
            ) * self.running[row]

            supply = 3 + 0.15 * wander[1] + SUMMER_SUPPLY * self.summer[row]
            valve = self.control("MV101", seen["LIT101"], wander[2])
            inflow = valve * np.sqrt(supply / 3)
            intake = self.control("P101", seen["LIT201"], wander[3])
            transfer = intake * self.health("FIT102")
            dosing = self.read("FIT102", transfer) * (1 + 0.05 * wander[4])
            chlorine += 0.2 * (dosing / max(transfer, 1) - chlorine) * self.running[row]
            feed = self.control("P202", seen["LIT301"], wander[5])
            filtered = feed * self.health("FIT201")
            delivered += 0.1 * (0.8 * chlorine - delivered)
            metered = self.read("FIT301", demand)
            peak_pump = float(metered > (57 if peak_pump else 62))
            booster = (20 + metered + 2 * wander[6]) * self.running[row]

            flows = {
                "LIT101": inflow - transfer,
                "LIT201": transfer - filtered,
                "LIT301": filtered - demand,
            }
            for tank, flow in flows.items():
                leak = 15.0 if self.strikes("leak", tank) else 0.0
                levels[tank] = min(max(levels[tank] + 0.04 * (flow - leak), 0), 100)
                seen[tank] = self.read(tank, levels[tank])
            true = {
                "PIT101": supply,
                "MV101": valve,
                "FIT101": inflow,
                "P101": intake,
                "IT101": 2 + 0.1 * intake + 0.001 * intake**2,
                "P201": dosing,
                "AIT201": chlorine,
                "P202": feed,
                "FIT201": filtered,
                "IT201": 3 + 0.12 * feed + 0.001 * feed**2,
                "DPIT201": 0.005 * filtered + 0.0001 * filtered**2 + 0.004 * wander[7],
                "P301": booster,
                "P302": peak_pump,
                "PIT301": 2.5 + 0.05 * booster + 0.3 * peak_pump - 0.055 * demand,
                "AIT301": delivered,
            }
            for sensor, value in true.items():
                self.read(sensor, value)
        return self.readings

    def control(self, actuator: str, level: float, disturbance: float) -> float:
        """Return the output of a proportional controller that opens as its tank falls."""
        swing = 8 * np.sin(self.row) if self.strikes("hunting", actuator) else 0.0
        return float(
            min(max(50 + 1.5 * (55 - level) + 3 * disturbance + swing, 5), 100)
            * self.running[self.row]
        )

    def strikes(self, kind: str, sensor: str) -> bool:
        fault, _ = self.faults.get(self.row, (None, 0))
        return fault is not None and (fault.kind, fault.cause) == (kind, sensor)

    def health(self, flow: str) -> float:
        return 0.75 if self.strikes("degraded_pump", flow) else 1.0

    def read(self, sensor: str, value: float) -> float:
        past = self.readings[: self.row, self.column[sensor]]
        reading = value + self.noise[self.row, self.column[sensor]]
        fault, age = self.faults.get(self.row, (None, 0))
        if fault and fault.cause == sensor:
            if fault.kind == "drift":
                reading += (
                    2
                    * past[-DAY - age : len(past) - age].std()
                    * (age + 1)
                    / (fault.end - fault.start)
                )
            elif fault.kind == "erratic":
                reading += 8 * self.noise[self.row, self.column[sensor]]
            elif fault.kind == "stuck":
                reading = past[-1]
            elif fault.kind == "replay":  # from the history, at another time of day
                reading = past[DAY + (self.row - DAY // 3) % (DAY - 1)]
        self.readings[self.row, self.column[sensor]] = reading
        return float(reading)
