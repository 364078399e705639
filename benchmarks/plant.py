"""On the simulated plant, whose truth is known: faults found, causes named and graph recovered."""

import argparse
from statistics import mean

import numpy as np

from sensorgraph.detectors.settings import PARAMETERS, DetectorSettings, GraphSettings, TrainSettings
from sensorgraph.evaluation.assessment import assess
from sensorgraph.scoring.model import Model
from sensorgraph.simulation.plant import EDGES, PROCESSES, SENSORS, Simulation, simulate
from sensorgraph.simulation.settings import SimulationSettings

TRUE = {frozenset(edge) for edge in EDGES}


def recovered(ranked: list[tuple[str, str]]) -> float:
    """The share of true relations among as many of the strongest learned ones, whatever their direction."""
    return len(TRUE & set(list(dict.fromkeys(map(frozenset, ranked)))[: len(TRUE)])) / len(TRUE)


def by_correlation(plant: Simulation) -> float:
    names, strength = plant.history.sensors, np.abs(np.corrcoef(plant.history.values.T))
    pairs = sorted(zip(*np.triu_indices(len(names), 1)), key=lambda pair: -strength[pair])
    return recovered([(names[one], names[other]) for one, other in pairs])


def causes_named(plant: Simulation, events: list[dict]) -> list[bool]:
    """For each detected fault, whether its longest event has the true cause among its first three sensors."""
    test, named = plant.test, []
    for fault in plant.faults:
        start, end = test.time[[fault.start, fault.end - 1]]
        if found := [e for e in events if test.tick(e["start"]) <= end and test.tick(e["end"]) >= start]:
            longest = max(found, key=lambda event: event["alarm_rows"])
            named.append(fault.cause in [entry["sensor"] for entry in longest["sensors"][:3]])
    return named


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PARAMETERS))
    # The defaults were chosen with an eye on plants 0 to 2.
    plants = [simulate(SimulationSettings(seed=seed)) for seed in (10, 11, 12)]
    print("| detector | AUC-PR | F1 | faults found | cause in top 3 | graph recovered |")
    for name in parser.parse_args().names:
        settings = DetectorSettings.resolve(name, {}, TrainSettings(), GraphSettings(processes=PROCESSES))
        models = [Model.fit(plant.history, settings) for plant in plants]
        results = [assess(model, plant.test) for model, plant in zip(models, plants)]
        named = [hit for plant, result in zip(plants, results) for hit in causes_named(plant, result.watched.events)]
        auc, f1, found = (mean(r.metrics[metric] for r in results) for metric in ("auc_pr", "f1", "event_recall"))
        graph = mean(recovered([edge[:2] for edge in model.graph.edges]) for model in models)
        print(
            f"| {name} | {auc:.2f} | {f1:.2f} | {found:.0%} | {sum(named)} of {len(named)} | {graph:.0%} |", flush=True
        )
    chance = len(TRUE) / (len(SENSORS) * (len(SENSORS) - 1) / 2)
    print(f"The graph by chance: {chance:.0%}; by correlation: {mean(map(by_correlation, plants)):.0%}")


if __name__ == "__main__":
    main()
