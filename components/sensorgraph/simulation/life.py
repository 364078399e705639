"""The simulated plant over months: seasons, sudden faults, a replaced part, slow wear and feeds
that die.
"""

from dataclasses import dataclass, replace

import numpy as np

from sensorgraph.core.readings import Readings
from sensorgraph.core.types import Array
from sensorgraph.simulation.plant import CAUSES, DAY, SENSORS, Fault, as_readings, run_plant

REPLACED, WORN, DEAD = "IT201", "IT101", "AIT301"
NEW_MOTOR = 0.88  # of the current that the old one drew
WEAR = 0.2  # the rise in current, once it is complete
FEED_ROWS = 8 * 60


@dataclass(frozen=True)
class Scenario:
    """What happens, and on which day since the plant's first row. None leaves it out."""

    days: int = 379
    history_days: int = 14  # in which nothing happens
    fault_every: int | None = 4
    replaced_on: float | None = 80.6
    wear_from: float | None = 200
    wear_days: float = 140
    silent_on: float | None = 45.1  # no row arrives
    frozen_on: float | None = 129.1  # every sensor repeats its last reading
    dead_on: float | None = 161.1  # one sensor sends nothing

    def wear(self, days: Array) -> Array:
        """Return the share by which the worn motor's current has risen."""
        if self.wear_from is None:
            return np.zeros_like(days, float)
        return WEAR * np.clip((days - self.wear_from) / self.wear_days, 0, 1)


@dataclass(frozen=True)
class Life:
    readings: Readings  # only the sudden faults are labelled
    faults: list[Fault]  # their rows count the minutes since the plant's first row


def simulate_life(scenario: Scenario = Scenario(), seed: int = 0) -> Life:
    random, rows = np.random.default_rng(seed), scenario.days * DAY
    faults = _plan_faults(random, scenario)
    values = run_plant(random, 0, rows, faults, seasons=True)
    column, days = list(SENSORS).index, np.arange(rows) / DAY

    def outage(day: float | None) -> Array:
        return (
            np.zeros(rows, bool) if day is None else (days >= day) & (days < day + FEED_ROWS / DAY)
        )

    values[:, column(WORN)] *= 1 + scenario.wear(days)
    if scenario.replaced_on is not None:
        values[days >= scenario.replaced_on, column(REPLACED)] *= NEW_MOTOR
    values[outage(scenario.dead_on), column(DEAD)] = np.nan
    frozen = outage(scenario.frozen_on)
    values[frozen] = values[frozen.argmax()]
    readings = as_readings(values, 0, faults).take(~outage(scenario.silent_on))
    return Life(replace(readings, source="the simulated plant's life"), faults)


def _plan_faults(random: np.random.Generator, scenario: Scenario) -> list[Fault]:
    """Plan each kind in turn, as large and as long as in the plant's test week.

    None falls on the day that a feed dies.
    """
    if scenario.fault_every is None:
        return []
    no_feed = {
        int(day)
        for day in (scenario.silent_on, scenario.frozen_on, scenario.dead_on)
        if day is not None
    }
    faults = []
    for number, day in enumerate(
        range(scenario.history_days, scenario.days - 1, scenario.fault_every)
    ):
        kind = list(CAUSES)[number % len(CAUSES)]
        start = (day + (day in no_feed)) * DAY + int(random.integers(DAY - 150))
        faults.append(
            Fault(
                kind, str(random.choice(CAUSES[kind])), start, start + int(random.integers(60, 150))
            )
        )
    return faults
