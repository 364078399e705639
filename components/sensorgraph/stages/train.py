"""Train a detector on the prepared history, and save its weights and graph.

A killed training goes on where it was.
"""

import shutil

from sensorgraph.core.storage import digest, write_json
from sensorgraph.core.training.callbacks import Callbacks
from sensorgraph.core.types import Json
from sensorgraph.detectors.catalogue import create_detector
from sensorgraph.detectors.settings import DetectorSettings
from sensorgraph.stages.outputs import write_curve, write_graph
from sensorgraph.training_data.imputation import completed
from sensorgraph.training_data.prepared_data import load_relations
from sensorgraph.training_data.training_data import TrainingData
from sensorgraph.workspace.paths import AssetPaths


def run(paths: AssetPaths, settings: Json, callbacks: Callbacks = Callbacks()) -> None:
    checkpoints = paths.private("checkpoints")
    for fit in reversed(paths.fits):  # the one that ships comes last
        file = fit.prepared / "history.parquet"
        history = completed(TrainingData.load(file), load_relations(fit))
        detector = create_detector(DetectorSettings.parse(settings["detector"]), history.sensors)
        # It is named by all that the training depends on, so that no other takes it up.
        inputs = [paths.settings("train"), file, fit.relations]
        checkpoint = checkpoints / f"{digest(inputs)}.safetensors"
        callbacks.on_fit(fit.prefix)
        curve = detector.fit(history, callbacks, checkpoint)
        detector.save(fit.trained)
        write_json(fit.trained / "curve.json", {"epochs": curve})
    write_curve(paths.artifacts, curve)
    write_graph(paths.artifacts, detector.graph)
    shutil.rmtree(checkpoints, ignore_errors=True)
