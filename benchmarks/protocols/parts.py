"""Measure a published network's AUC-PR with each of its defining parts, and without."""

from dataclasses import replace
from pathlib import Path

import polars as pl

from benchmarks.harness.suite import Figures
from benchmarks.protocols import field, planted, regimes
from benchmarks.protocols.public_sets import entities_of, load
from sensorgraph.calibration.calibrate import calibrate
from sensorgraph.calibration.settings import CalibrationSettings
from sensorgraph.core.readings import Readings
from sensorgraph.core.training.settings import TrainSettings
from sensorgraph.detectors.settings import DetectorSettings
from sensorgraph.evaluation.metrics import compute_metrics
from sensorgraph.reading.read import read
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.scoring.model import Model
from sensorgraph.signals.settings import PrepareSettings
from sensorgraph.simulation.plant import simulate
from sensorgraph.simulation.settings import SimulationSettings
from sensorgraph.training_data.imputation import completed
from sensorgraph.training_data.prepare import prepare
from sensorgraph.training_data.prepared_data import PreparedData
from sensorgraph.training_data.selection import select

FIRST_PLANT = 41  # no default was chosen on it, or on those that follow
# A part is taken out by training with other parameters, or by leaving its channel out of the score.
PARTS: dict[str, dict[str, dict | str]] = {
    "gslad": {"learned graph": {"prior_weight": 1}},
    "grelen": {"encoder": {"encoder": False}},
    "fusagnet": {"decoder": "decoder"},
    "stgaan": {"gates": {"gates": False}, "VAE": "vae"},
    "eh_gam_egan": {"critic": "displacement"},
}


REAL_MACHINES = {
    "turbine": "haute_borne/R80721",
    "substation": "district_heating/L17",
    "gas turbine": "gas_turbine/unit",
}
SETS = ("plant", "switching", "modes", "batadal", *REAL_MACHINES)


def history_and_test(data: Path, name: str, seed: int) -> tuple[Readings, Readings]:
    if name == "plant":
        simulation = simulate(SimulationSettings(seed=FIRST_PLANT + seed))
        return simulation.history, simulation.test
    if name == "batadal":
        return load(data, entities_of(data, name)[0])
    if name in REAL_MACHINES:
        return _with_planted_labels(data, REAL_MACHINES[name])
    return {"switching": regimes.switching, "modes": regimes.modes}[name](seed)


def _with_planted_labels(data: Path, machine: str) -> tuple[Readings, Readings]:
    history, year = field.history_and_year(data, machine)
    small = planted.SHAPES["small"]
    faulty, faults = planted.plant(year, field.kind_of(machine), small, planted.FIRST_DAYS[0])
    during = (field.TIME.is_between(fault.start, fault.end, "left") for fault in faults)
    return read(history), read(faulty.with_columns(label=pl.any_horizontal(during).cast(pl.Int8)))


def without_channel(model: Model, prepared: PreparedData, channel: str) -> Model:
    detector, recipe = model.detector, model.calibration.recipe
    recipe = replace(
        recipe, weights={name: weight for name, weight in recipe.weights.items() if name != channel}
    )
    errors, starts, _ = detector.held_out_errors(completed(prepared.history, model.relation_model))
    calibration = calibrate(
        errors, starts, detector.channels, recipe, "drift", CalibrationSettings()
    )
    return replace(model, calibration=calibration)


def measure(data: Path, set_name: str, detector: str, seed: int) -> Figures:
    """Return the AUC-PR of the whole network, and what each of its parts adds to that."""
    history, test = history_and_test(data, set_name, seed)
    preparing = PrepareSettings(habits=False)
    prepared = prepare(select(replace(history, labels=None), preparing), preparing, ReadSettings())
    relations = prepared.learn_relations().model

    def trained(parameters: dict) -> Model:
        settings = DetectorSettings.resolve(detector, parameters, TrainSettings(seed=seed))
        return Model.trained_on(prepared, relations, settings, CalibrationSettings())

    def auc_pr(model: Model) -> float:
        scores = model.run(test)[0]
        return compute_metrics(scores.labels, scores.score)["auc_pr"]

    whole = trained({})
    figures = {"auc_pr": auc_pr(whole)}
    for part, removal in PARTS[detector].items():
        if isinstance(removal, str):
            ablated = without_channel(whole, prepared, removal)
        else:
            ablated = trained(removal)
        figures[part] = figures["auc_pr"] - auc_pr(ablated)
    return figures
