"""Judge detectors against what is true of the simulated plant: its faults and its relations."""

from collections.abc import Sequence
from statistics import mean

import numpy as np

from benchmarks.harness.suite import Figures
from benchmarks.protocols.accuracy import fit
from sensorgraph.evaluation.assessment import assess
from sensorgraph.simulation.plant import EDGES, SENSORS, Simulation, simulate
from sensorgraph.simulation.settings import SimulationSettings

FIRST_PLANT = 10  # the defaults were chosen on plants 0 to 2
HEALTHY_DAYS = 30
TRUE_RELATIONS = {frozenset(edge) for edge in EDGES}


def measure(detector: str, seed: int) -> Figures:
    """Measure a detector that is given no process groups. Each seed has its own plant."""
    plant = simulate(SimulationSettings(seed=FIRST_PLANT + seed))
    month = SimulationSettings(seed=FIRST_PLANT + seed, test_days=HEALTHY_DAYS)
    model = fit(plant.history, detector, {}, seed)
    assessment = assess(model, plant.test)
    return {
        **{name: assessment.metrics[name] for name in ("auc_pr", "f1", "event_recall")},
        "cause": mean(causes_named(plant, assessment.detections.events) or [False]),
        "healthy": model.run(simulate(month, faulty=False).test)[0].alarm.mean(),
        "graph": recovered([edge[:2] for edge in model.graph.edges]),
    }


def measure_correlation(seed: int) -> Figures:
    """Measure the graph that links the most strongly correlated sensors."""
    history = simulate(SimulationSettings(seed=FIRST_PLANT + seed)).history
    strength = np.abs(np.corrcoef(history.values.T))
    pairs = sorted(zip(*np.triu_indices(len(strength), 1)), key=lambda pair: -strength[pair])
    named = [(history.sensors[source], history.sensors[target]) for source, target in pairs]
    all_pairs = len(SENSORS) * (len(SENSORS) - 1) / 2
    return {"graph": recovered(named), "chance graph": len(TRUE_RELATIONS) / all_pairs}


def recovered(ranked: Sequence[tuple[str, str]]) -> float:
    """Return the share of true relations among as many of the strongest, in either direction."""
    strongest = list(dict.fromkeys(map(frozenset, ranked)))[: len(TRUE_RELATIONS)]
    return len(TRUE_RELATIONS.intersection(strongest)) / len(TRUE_RELATIONS)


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
