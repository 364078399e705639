"""Held-out errors -> a score rule and a threshold, which make the model whole."""

from sensorgraph.calibration.settings import CalibrationSettings
from sensorgraph.data.preparation import Preparation
from sensorgraph.detectors.contract import Detector
from sensorgraph.detectors.scoring import calibrate_detector
from sensorgraph.model import Model
from sensorgraph.storage import Json, read_arrays, read_json
from sensorgraph.workspace import Place


def run(place: Place, settings: Json) -> None:
    detector, held_out = (
        Detector.load(place.artifacts / "trained"),
        read_arrays(place.artifacts / "errors.safetensors"),
    )
    calibrating = CalibrationSettings.parse(settings["calibration"])
    calibration = calibrate_detector(detector, held_out["errors"], held_out["starts"], calibrating)
    preparation = Preparation.from_json(read_json(place.prepared / "preparation.json"))
    Model(preparation, detector, calibration).save(place.artifacts / "model")
