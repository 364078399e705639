"""What each paper's defining part is worth: AUC-PR with it and without it, as a mean of three
seeds.
"""

import argparse
import logging
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from itertools import product
from pathlib import Path
from statistics import mean, stdev

import polars as pl
from threadpoolctl import threadpool_limits

from benchmarks import field, regimes
from benchmarks.results import RESULTS, kept
from benchmarks.sets import entities_of
from sensorgraph.calibration.calibrate import calibrate
from sensorgraph.calibration.settings import CalibrationSettings
from sensorgraph.core.readings import Readings
from sensorgraph.detectors.settings import DetectorSettings, TrainSettings
from sensorgraph.evaluation.metrics import compute_metrics
from sensorgraph.preparation.prepare import PreparedData, prepare
from sensorgraph.preparation.selection import select
from sensorgraph.preparation.settings import PrepareSettings
from sensorgraph.reading.read import read
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.scoring.model import Model
from sensorgraph.simulation.plant import simulate
from sensorgraph.simulation.settings import SimulationSettings

SEEDS = (0, 1, 2)
FIRST_PLANT = 41  # no default was chosen on it, or on those that follow
# A part is taken out by training with other parameters, or by leaving its channel out of the score.
PARTS: dict[str, dict[str, dict | str]] = {
    "gslad": {"learned graph": {"prior_weight": 1}},
    "grelen": {"encoder": {"encoder": False}},
    "fusagnet": {"decoder": "decoder"},
    "stgaan": {"gates": {"gates": False}, "VAE": "vae"},
    "eh_gam_egan": {"critic": "displacement"},
    "gdn": {},
}


def plant(data: Path, seed: int) -> tuple[Readings, Readings]:
    simulation = simulate(SimulationSettings(seed=FIRST_PLANT + seed))
    return simulation.history, simulation.test


def machine(name: str, data: Path, seed: int) -> tuple[Readings, Readings]:
    """Return a real machine's first year, and its second with the faults of `benchmarks.field` as
    labels.
    """
    _, kind, history, year = next(
        found for found in field.years_of(data, later=False) if name in found[0]
    )
    faulty, planted = field.with_faults(year, kind)
    during = (field.TIME.is_between(start, start + field.FAULT, "left") for start, _ in planted)
    return read(history), read(faulty.with_columns(label=pl.any_horizontal(during).cast(pl.Int8)))


SETS: dict[str, Callable[[Path, int], tuple[Readings, Readings]]] = {
    "plant": plant,
    "switching": lambda data, seed: regimes.switching(seed),
    "modes": lambda data, seed: regimes.modes(seed),
    "batadal": lambda data, seed: next(iter(entities_of("batadal", data).values()))(),
    "turbine": partial(machine, "R80721"),
    "substation": partial(machine, "L17"),
    "gas_turbine": partial(machine, "gas_turbine"),
}


@cache
def prepared_set(where: str, data: Path, seed: int) -> tuple[PreparedData, Readings]:
    (history, test), preparing = SETS[where](data, seed), PrepareSettings(habits=False)
    return prepare(
        select(replace(history, labels=None), preparing), preparing, ReadSettings()
    ), test


def without_channel(model: Model, prepared: PreparedData, channel: str) -> Model:
    detector, recipe = model.detector, model.calibration.recipe
    recipe = replace(
        recipe, weights={name: weight for name, weight in recipe.weights.items() if name != channel}
    )
    errors, starts, _ = detector.held_out_errors(prepared.history)
    calibration = calibrate(
        errors, starts, detector.channels, recipe, "drift", CalibrationSettings()
    )
    return replace(model, calibration=calibration)


def measure(name: str, where: str, data: Path, seed: int) -> dict:
    prepared, test = prepared_set(where, data, seed)

    def trained(parameters: dict) -> Model:
        settings = DetectorSettings.resolve(name, parameters, TrainSettings(seed=seed))
        return Model.trained_on(prepared, settings, CalibrationSettings())

    def auc_pr(model: Model) -> float:
        scores = model.run(test)[0]
        return compute_metrics(scores.labels, scores.score)["auc_pr"]

    whole = trained({})
    measured = {"whole": auc_pr(whole)}
    for part, how in PARTS[name].items():
        measured[part] = auc_pr(
            without_channel(whole, prepared, how) if isinstance(how, str) else trained(how)
        )
    if where == "plant":
        healthy = simulate(
            SimulationSettings(seed=FIRST_PLANT + seed, test_days=30), faulty=False
        ).test
        measured["healthy"] = float(whole.run(healthy)[0].alarm.mean())
    return measured


def cell(runs: list[dict], part: str) -> str:
    """Give the AUC-PR with the part, and what the part adds to it, with its standard deviation over
    the seeds.
    """
    gains = [run["whole"] - run[part] for run in runs]
    return f"{mean(run['whole'] for run in runs):.2f} ({mean(gains):+.2f} ± {stdev(gains):.2f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--detectors", nargs="+", default=list(PARTS), choices=PARTS)
    parser.add_argument("--sets", nargs="+", default=list(SETS), choices=SETS)
    parser.add_argument("--results", type=Path, default=RESULTS / "parts")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    threadpool_limits(1)
    print(f"| | part | {' | '.join(arguments.sets)} |")
    for name in arguments.detectors:
        runs = {where: [] for where in arguments.sets if PARTS[name] or where == "plant"}
        for where, seed in product(runs, SEEDS):
            file = arguments.results / f"{name} {where} {seed}.json"
            runs[where].append(kept(file, partial(measure, name, where, arguments.data, seed)))
        for part in PARTS[name]:
            print(
                f"| {name} | {part} | {' | '.join(cell(own, part) for own in runs.values())} |",
                flush=True,
            )
        if "plant" in runs:
            print(
                f"{name}, healthy: "
                f"{', '.join(format(run['healthy'], '.2%') for run in runs['plant'])}",
                flush=True,
            )


if __name__ == "__main__":
    main()
