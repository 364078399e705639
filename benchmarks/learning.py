"""What the networks learn, on three simulated plants and with no process groups given.

Each plant has a seed of its own. With `--control`, each network is also retrained on its own
strongest edges, and on as many random ones.
"""

import argparse
import logging
from dataclasses import dataclass
from functools import cache, partial
from itertools import permutations
from pathlib import Path
from statistics import mean

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.plant import PLANTS, causes_named, recovered
from benchmarks.results import RESULTS, kept
from benchmarks.rules import under_each_rule
from sensorgraph.calibration.settings import CalibrationSettings
from sensorgraph.core.readings import Readings
from sensorgraph.detectors.settings import (
    PARAMETERS,
    DetectorSettings,
    GraphSettings,
    TrainSettings,
    is_network,
)
from sensorgraph.evaluation.assessment import assess
from sensorgraph.preparation.prepare import Prepared, prepare
from sensorgraph.preparation.selection import select
from sensorgraph.preparation.settings import PrepareSettings
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.scoring.model import Model
from sensorgraph.simulation.plant import SENSORS, Simulation, simulate
from sensorgraph.simulation.settings import SimulationSettings

SEEDS = (0, 1, 2)
EDGES_KEPT = 2 * len(SENSORS)


@dataclass(frozen=True)
class Plant:
    simulation: Simulation
    prepared: Prepared
    healthy: Readings  # thirty days

    def fit(self, name: str, seed: int, topology: list | None = None) -> Model:
        settings = DetectorSettings.resolve(
            name, {}, TrainSettings(seed=seed), GraphSettings(topology=topology)
        )
        return Model.trained_on(self.prepared, settings, CalibrationSettings())


@cache
def plant_of(number: int) -> Plant:
    simulation, preparing = simulate(SimulationSettings(seed=number)), PrepareSettings()
    healthy = simulate(SimulationSettings(seed=number, test_days=30), faulty=False).test
    return Plant(
        simulation,
        prepare(select(simulation.history, preparing), preparing, ReadSettings()),
        healthy,
    )


def judged(plant: Plant, model: Model) -> dict:
    result, graph = assess(model, plant.simulation.test), model.graph
    by_rule = (
        under_each_rule(model, plant.prepared) if is_network(model.detector.settings.name) else ()
    )
    return {
        **result.metrics,
        "named": causes_named(plant.simulation, result.detections.events),
        "graph": recovered([edge[:2] for edge in graph.edges]),
        "views": {
            name: recovered([edge[:2] for edge in edges]) for name, edges in graph.views.items()
        },
        "rules": {
            rule: assess(other, plant.simulation.test).metrics["auc_pr"] for rule, other in by_rule
        },
        "edges": [edge[:2] for edge in graph.edges[:EDGES_KEPT]],
    }


def as_shipped(name: str, number: int, seed: int) -> dict:
    plant = plant_of(number)
    model = plant.fit(name, seed)
    return judged(plant, model) | {"healthy": float(model.run(plant.healthy)[0].alarm.mean())}


def drawn_edges(learned: list, random: np.random.Generator) -> list:
    pairs = list(permutations(SENSORS, 2))
    return [pairs[index] for index in random.permutation(len(pairs))[: len(learned)]]


def shuffled_edges(learned: list, random: np.random.Generator) -> list:
    """The learned graph's shape, on other sensors."""
    other = dict(zip(SENSORS, random.permutation(list(SENSORS)).tolist()))
    return [(other[source], other[target]) for source, target in learned]


def rewired(name: str, number: int, seed: int, learned: list, control: str) -> dict:
    plant, others = (
        plant_of(number),
        CONTROLS[control](learned, np.random.default_rng([number, seed])),
    )
    models = {
        "learned": plant.fit(name, seed, topology=learned),
        "random": plant.fit(name, seed, topology=others),
    }
    return {
        graph: assess(model, plant.simulation.test).metrics["auc_pr"]
        for graph, model in models.items()
    }


CONTROLS = {"drawn": drawn_edges, "shuffled": shuffled_edges}


def average(runs: list[dict], key: str) -> float:
    return mean(run[key] for run in runs)


def each(runs: list[dict], key: str, form: str) -> str:
    return ", ".join(
        f"{name} {mean(run[key][name] for run in runs):{form}}" for name in runs[0][key]
    )


def graphs(name: str, folder: Path, control: str | None) -> None:
    cases = list(zip(PLANTS, SEEDS))
    runs = [kept(folder / f"{case}.json", partial(as_shipped, name, *case)) for case in cases]
    named = [hit for run in runs for hit in run["named"]]
    cells = [
        f"{average(runs, 'auc_pr'):.2f}",
        f"{average(runs, 'f1'):.2f}",
        f"{average(runs, 'event_recall'):.0%}",
    ]
    cells += [
        f"{mean(named):.0%}",
        f"{average(runs, 'healthy'):.2%}",
        f"{average(runs, 'graph'):.0%}",
    ]
    cells += [each(runs, "views", ".0%"), each(runs, "rules", ".2f")]
    if is_network(name) and control:
        again = [
            kept(
                folder / f"{case} {control}.json",
                partial(rewired, name, *case, run["edges"], control),
            )
            for case, run in zip(cases, runs)
        ]
        wins = sum(run["learned"] > run["random"] for run in again)
        cells += [
            f"{average(again, 'learned'):.2f} / {average(again, 'random'):.2f} ({wins} of "
            f"{len(again)})"
        ]
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--control", choices=CONTROLS, help="how the random edges are made")
    parser.add_argument("--results", type=Path, default=RESULTS / "learning")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    threadpool_limits(1)
    print(
        "| | AUC-PR | F1 | found | cause | healthy | graph | views | rules | on its own edges / "
        "on random ones |"
    )
    for name in arguments.names or PARAMETERS:
        graphs(name, arguments.results / name, arguments.control)


if __name__ == "__main__":
    main()
