"""Fit a score rule and a threshold on held-out errors, which makes the model whole."""

from sensorgraph.calibration.settings import CalibrationSettings
from sensorgraph.core.storage import read_arrays, write_json
from sensorgraph.core.types import Json
from sensorgraph.detectors.catalogue import load_detector
from sensorgraph.detectors.held_out import HeldOut
from sensorgraph.detectors.recipes import calibrate_detector
from sensorgraph.scoring.model import Model
from sensorgraph.training_data.prepared_data import load_relations
from sensorgraph.workspace.paths import AssetPaths


def run(paths: AssetPaths, settings: Json) -> None:
    calibrating = CalibrationSettings.parse(settings["calibration"])
    errors = read_arrays(paths.artifacts / "errors.safetensors")
    for fit in paths.fits:
        detector, held_out = load_detector(fit.trained), HeldOut.from_arrays(errors, fit.prefix)
        relations = load_relations(fit)
        calibration = calibrate_detector(detector, held_out, relations, calibrating)
        Model(relations, detector, calibration).save(fit.model)
    write_json(paths.trial.model / "trial.json", {"needed": paths.trial in paths.fits})
