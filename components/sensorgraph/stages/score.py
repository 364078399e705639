"""A trained detector -> its errors on held-out normal history."""

from sensorgraph.detectors.catalogue import load_detector
from sensorgraph.preparation.history import History
from sensorgraph.workspace.paths import Place
from sensorgraph.workspace.storage import Json, write_arrays


def run(place: Place, settings: Json) -> None:
    detector = load_detector(place.artifacts / "trained")
    errors, starts = detector.held_out_errors(History.load(place.prepared / "history.parquet"))
    write_arrays(place.artifacts / "errors.safetensors", {"errors": errors, "starts": starts})
