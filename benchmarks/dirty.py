"""How much a spoiled history costs. Finished runs are kept, so it resumes.

Each history is spoiled in one way at a time, and the model is judged on the untouched test data.
For unlabelled faults, the first half of the test data joins the history and the second half is
judged; there the clean history is the same one with its labelled faults left out. The `short` cases
have that first half as their whole history.
"""

import argparse
import json
import logging
from collections import defaultdict
from dataclasses import replace
from itertools import product
from pathlib import Path
from statistics import mean

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.sets import entities_of
from sensorgraph.core.readings import Readings, concatenate
from sensorgraph.core.storage import write_text
from sensorgraph.detectors.settings import DetectorSettings, TrainSettings, is_network
from sensorgraph.evaluation.assessment import assess
from sensorgraph.preparation.settings import PrepareSettings
from sensorgraph.scoring.model import Model

SETS = ["smd", "asd", "batadal"]


def moving_sensors(values: np.ndarray) -> np.ndarray:
    return np.flatnonzero((np.diff(values, axis=0) != 0).mean(0) > 0.5)


def stretch(values: np.ndarray, share: float, random: np.random.Generator) -> slice:
    rows = round(share * len(values))
    start = int(random.integers(1, len(values) - rows))
    return slice(start, start + rows)


def error_codes(values: np.ndarray, random: np.random.Generator) -> None:
    """One whole row of -9999, and the same code in 0.2% of the readings of three sensors."""
    values[random.integers(len(values))] = -9999
    for sensor in random.choice(moving_sensors(values), 3, replace=False):
        values[random.random(len(values)) < 0.002, sensor] = -9999


def spikes(values: np.ndarray, random: np.random.Generator) -> None:
    """Twenty single readings, 5 to 50 ranges off."""
    sensors, ranges = random.choice(moving_sensors(values), 20), np.ptp(values, axis=0)
    sizes = random.choice([-1, 1], 20) * random.uniform(5, 50, 20)
    values[random.integers(len(values), size=20), sensors] += sizes * ranges[sensors]


def outage(values: np.ndarray, random: np.random.Generator) -> None:
    """Every sensor reads zero for 1% of the rows."""
    values[stretch(values, 0.01, random)] = 0


def frozen(values: np.ndarray, random: np.random.Generator) -> None:
    """The whole feed stands still for 5% of the rows, and one sensor for another 5%."""
    sensor, rows = random.choice(moving_sensors(values)), stretch(values, 0.05, random)
    values[rows, sensor] = values[rows.start, sensor]
    rows = stretch(values, 0.05, random)
    values[rows] = values[rows.start]


SPOILERS = {"error codes": error_codes, "spikes": spikes, "outage": outage, "frozen": frozen}
# Each case, and the one that it is compared with.
CASES = dict.fromkeys(["clean", *SPOILERS], "clean")
CASES |= {
    f"{length}faults {where}": f"{length}faults out"
    for length in ("", "short, ")
    for where in ("out", "in")
}


def spoiled(case: str, history: Readings, test: Readings) -> tuple[Readings, Readings]:
    history = replace(history, labels=None)
    if case in SPOILERS:
        values = history.values.copy()
        SPOILERS[case](values, np.random.default_rng(0))
        return replace(history, values=values), test
    if case == "clean":
        return history, test
    half = len(test) // 2
    joined = replace(test.take(slice(half)), starts=np.arange(half) == 0)
    joined = joined if case.endswith("out") else replace(joined, labels=None)
    return joined if case.startswith("short") else concatenate([history, joined]), test.take(
        slice(half, None)
    )


def measure(history: Readings, test: Readings, variant: str, seed: int) -> dict:
    name, _, unscreened = variant.partition(",")
    settings = DetectorSettings.resolve(name, {}, TrainSettings(seed=seed))
    model = Model.fit(history, settings, preparing=PrepareSettings(screen=not unscreened))
    return assess(model, test).metrics


def show(results: list[dict]) -> None:
    cells = defaultdict(lambda: defaultdict(list))
    for run in results:
        if run["f1"] is not None:
            cells[run["variant"], run["set"]][run["case"]].append(run)
    print(
        f"\nF1, and its change\n\n| | | {' | '.join(CASES)} | clean, between seeds |\n"
        f"|{'---|' * (len(CASES) + 3)}"
    )
    for (variant, name), runs in cells.items():
        f1 = {case: mean(run["f1"] for run in found) for case, found in runs.items()}
        row = [
            ""
            if case not in f1
            else f"{f1[case]:.3f}"
            if case == base
            else f"{f1[case] - f1[base]:+.3f}"
            for case, base in CASES.items()
        ]
        seeds = {run["seed"] for run in runs["clean"]}
        spread = np.ptp(
            [mean(run["f1"] for run in runs["clean"] if run["seed"] == seed) for seed in seeds]
        )
        print(f"| {variant} | {name} | {' | '.join(row)} | {spread:.3f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with smd, asd and batadal")
    parser.add_argument(
        "--variants", nargs="*", default=["fusion", "fusion,unscreened"], help="or any detector"
    )
    parser.add_argument("--seeds", type=int, default=3, help="of each network's training")
    parser.add_argument("--results", type=Path, default=Path("benchmarks/results/dirty"))
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    threadpool_limits(1)
    results = []
    for seed, variant, name in product(range(arguments.seeds), arguments.variants, SETS):
        is_slow = is_network(variant.partition(",")[0])
        if seed and not is_slow:  # the others do not depend on it
            continue
        for entity, load in entities_of(name, arguments.data).items():
            history, test = load()
            for case in (case for case in CASES if not (is_slow and case.startswith("short"))):
                file = arguments.results / name / entity / f"{variant}, {case}, seed {seed}.json"
                if not file.exists():
                    write_text(
                        file, json.dumps(measure(*spoiled(case, history, test), variant, seed))
                    )
                about = {"set": name, "variant": variant, "case": case, "seed": seed}
                results.append(about | json.loads(file.read_text()))
    show(results)


if __name__ == "__main__":
    main()
