"""Accuracy on public data, through the product's own code. Finished runs are kept, so it resumes.

Every model gets the default settings, and sees no label.
"""

import argparse
import json
import logging
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import accuracy_tables, causes
from benchmarks.results import RESULTS
from benchmarks.sets import NINE, PUBLISHERS_LAYOUT, SPACECRAFT, entities_of, interpretation_file
from sensorgraph.calibration.settings import CalibrationSettings
from sensorgraph.core.readings import Readings, concatenate
from sensorgraph.core.storage import write_text
from sensorgraph.detectors.settings import PARAMETERS, DetectorSettings, TrainSettings
from sensorgraph.evaluation.assessment import assess
from sensorgraph.evaluation.metrics import compute_metrics
from sensorgraph.preparation.settings import PrepareSettings
from sensorgraph.reading.datasets import Entities
from sensorgraph.scoring.model import Model

PUBLISHED = ["gslad", "grelen", "fusagnet", "stgaan", "eh_gam_egan"]
NETWORKS = [*PUBLISHED, "gdn"]

# variant: (detector, the keywords of `sensorgraph.fit` that differ)
ABLATIONS = {
    "fusion/no relations": ("fusion", {"parameters": {"relations": False}}),
    "fusion/no forecast": ("fusion", {"parameters": {"forecast": False}}),
    "fusion/no modes": ("fusion", {"parameters": {"modes": 1}}),
    "fusion/no screening": ("fusion", {"prepare": {"screen": False}}),
    "fusion/no whitening": ("fusion", {"calibration": {"shrinkage": 1}}),
    "fusion/no fast scale": ("fusion", {"calibration": {"fast_rows": 1}}),
    "fusion/no slow scale": ("fusion", {"calibration": {"slow_rows": None}}),
    "fusion/threshold quantile": ("fusion", {"calibration": {"threshold": "quantile"}}),
    "fusion/threshold pot": ("fusion", {"calibration": {"threshold": "pot"}}),
    "fusion/threshold max": ("fusion", {"calibration": {"threshold": "max"}}),
}
VARIANTS = {name: (name, {}) for name in PARAMETERS} | ABLATIONS
VARIANTS |= {
    f"{name}/paper rule": (name, {"calibration": {"score": "paper"}})
    for name in [*PUBLISHED, "random"]
}


def jobs(data: Path) -> Iterator[tuple[str, str, Entities, str]]:
    """The quick detectors first."""
    sets = {name: entities_of(name, data) for name in [*NINE, *SPACECRAFT]}
    quick = [name for name in [*PARAMETERS, "isolation_forest"] if name not in NETWORKS]
    for name, entities in sets.items():
        variants = quick + (list(ABLATIONS) if name in NINE else [])
        yield from (
            (name, entity, entities, variant) for entity in entities for variant in variants
        )
    for name in PUBLISHERS_LAYOUT:
        yield from (
            (name, entity, sets[name], variant) for entity in sets[name] for variant in NETWORKS
        )
    for name in ("smd", *SPACECRAFT):
        entities = sets[name] if name == "smd" else {"joined": lambda name=name: joined(sets[name])}
        yield from (
            (name, e, entities, v) for e in entities for v in VARIANTS if v.endswith("paper rule")
        )


def joined(entities: Entities) -> tuple[Readings, Readings]:
    """The papers' protocol for MSL and SMAP: all channels end to end, as one series for one
    model.
    """
    histories, tests = zip(*(load() for load in entities.values()))
    return concatenate(histories), concatenate(tests)


def isolation_forest(history: Readings, test: Readings) -> dict:
    from pyod.models.iforest import IForest

    cut, budget = round(0.8 * len(history)), CalibrationSettings().budget
    means = np.nanmean(history.values, 0)
    normal, later = (
        np.where(np.isnan(part.values), means, part.values) for part in (history, test)
    )
    forest = IForest(random_state=0).fit(normal[:cut])
    threshold = np.quantile(forest.decision_function(normal[cut:]), 1 - budget)
    scores = forest.decision_function(later)
    return compute_metrics(test.labels, scores, scores > threshold, test.interval)


def measure(history: Readings, test: Readings, variant: str, interpretation: Path) -> dict:
    if variant == "isolation_forest":
        return isolation_forest(history, test)
    name, given = VARIANTS[variant]
    model = Model.fit(
        replace(history, labels=None),
        DetectorSettings.resolve(name, given.get("parameters", {}), TrainSettings()),
        preparing=PrepareSettings.parse(given.get("prepare")),
        calibrating=CalibrationSettings.parse(given.get("calibration")),
    )
    result = assess(model, test)
    ranked = (
        causes.measure(interpretation, history, test, result.detections.scores)
        if interpretation.exists()
        else {}
    )
    return result.metrics | ranked


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data", type=Path, help="a folder with smd, asd, batadal, skab, nasa and more"
    )
    parser.add_argument("--results", type=Path, default=RESULTS / "accuracy")
    parser.add_argument(
        "--only", nargs="+", help="these variants alone, so that processes can share the work"
    )
    parser.add_argument("--sets", nargs="+", default=[*NINE, *SPACECRAFT])
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    threadpool_limits(1)
    loaded = {}
    for name, entity, entities, variant in jobs(arguments.data):
        file = arguments.results / name / entity / f"{variant.replace('/', ', ')}.json"
        is_chosen = name in arguments.sets and (not arguments.only or variant in arguments.only)
        if file.exists() or not is_chosen:
            continue
        if (name, entity) not in loaded:
            loaded = {(name, entity): entities[entity]()}
        start = time.perf_counter()
        metrics = measure(
            *loaded[name, entity], variant, interpretation_file(name, entity, arguments.data)
        )
        write_text(file, json.dumps({"set": name, "entity": entity, "variant": variant, **metrics}))
        print(f"{name} {entity} {variant}: {time.perf_counter() - start:.1f} s", flush=True)
    accuracy_tables.show(
        [json.loads(file.read_text()) for file in arguments.results.glob("*/*/*.json")]
    )


if __name__ == "__main__":
    main()
