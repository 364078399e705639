"""A trained detector -> its errors on held-out normal history."""

from sensorgraph.data.history import History
from sensorgraph.detectors.contract import Detector
from sensorgraph.storage import Json, write_arrays
from sensorgraph.workspace import Place


def run(place: Place, settings: Json) -> None:
    detector = Detector.load(place.artifacts / "trained")
    errors, starts = detector.held_out_errors(History.load(place.prepared / "history.parquet"))
    write_arrays(place.artifacts / "errors.safetensors", {"errors": errors, "starts": starts})
