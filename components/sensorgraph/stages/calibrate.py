"""Held-out errors -> a score rule and a threshold, which make the model whole."""

from sensorgraph.calibration.settings import CalibrationSettings
from sensorgraph.detectors.catalogue import load_detector
from sensorgraph.detectors.recipes import calibrate_detector
from sensorgraph.preparation.prepare import Preparation
from sensorgraph.scoring.model import Model
from sensorgraph.workspace.paths import Place
from sensorgraph.workspace.storage import MODEL_FORMAT, Json, read_arrays, read_json


def run(place: Place, settings: Json) -> None:
    detector, held_out = (
        load_detector(place.artifacts / "trained"),
        read_arrays(place.artifacts / "errors.safetensors"),
    )
    calibrating = CalibrationSettings.parse(settings["calibration"])
    calibration = calibrate_detector(detector, held_out["errors"], held_out["starts"], calibrating)
    preparation = Preparation.from_json(read_json(place.prepared / "preparation.json", MODEL_FORMAT))
    Model(preparation, detector, calibration).save(place.artifacts / "model")
