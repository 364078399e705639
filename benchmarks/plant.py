"""Judging against the simulated plant's truth.

As a command, it gives the baselines for the graph.
"""

from statistics import mean

import numpy as np

from sensorgraph.simulation.plant import EDGES, SENSORS, Simulation, simulate
from sensorgraph.simulation.settings import SimulationSettings

PLANTS = (10, 11, 12)  # the defaults were chosen on 0 to 2
TRUE = {frozenset(edge) for edge in EDGES}


def recovered(ranked: list[tuple[str, str]]) -> float:
    """The share of true relations among as many of the strongest learned ones, whatever their
    direction.
    """
    return len(TRUE & set(list(dict.fromkeys(map(frozenset, ranked)))[: len(TRUE)])) / len(TRUE)


def by_correlation(plant: Simulation) -> float:
    names, strength = plant.history.sensors, np.abs(np.corrcoef(plant.history.values.T))
    pairs = sorted(zip(*np.triu_indices(len(names), 1)), key=lambda pair: -strength[pair])
    return recovered([(names[one], names[other]) for one, other in pairs])


def causes_named(plant: Simulation, events: list[dict]) -> list[bool]:
    """For each detected fault, whether its longest event has the true cause among its first three
    sensors.
    """
    test, named = plant.test, []
    for fault in plant.faults:
        start, end = test.time[[fault.start, fault.end - 1]]
        if found := [
            e for e in events if test.tick(e["start"]) <= end and test.tick(e["end"]) >= start
        ]:
            longest = max(found, key=lambda event: event["alarm_rows"])
            named.append(fault.cause in [entry["sensor"] for entry in longest["sensors"][:3]])
    return named


def main() -> None:
    plants = [simulate(SimulationSettings(seed=seed)) for seed in PLANTS]
    chance = len(TRUE) / (len(SENSORS) * (len(SENSORS) - 1) / 2)
    print(
        f"The graph by chance: {chance:.0%}; by correlation: "
        f"{mean(map(by_correlation, plants)):.0%}"
    )


if __name__ == "__main__":
    main()
