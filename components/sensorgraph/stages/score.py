"""Compute a trained detector's errors on held-out normal history."""

from sensorgraph.core.storage import write_arrays
from sensorgraph.core.types import Array, Json
from sensorgraph.detectors.catalogue import load_detector
from sensorgraph.detectors.held_out import HeldOut
from sensorgraph.training_data.imputation import completed
from sensorgraph.training_data.prepared_data import load_relations
from sensorgraph.training_data.training_data import TrainingData
from sensorgraph.workspace.paths import AssetPaths


def run(paths: AssetPaths, settings: Json) -> None:
    arrays: dict[str, Array] = {}
    for fit in paths.fits:
        relations = load_relations(fit)
        history = completed(TrainingData.load(fit.prepared / "history.parquet"), relations)
        arrays |= HeldOut.of(load_detector(fit.trained), history).to_arrays(fit.prefix)
    write_arrays(paths.artifacts / "errors.safetensors", arrays)
