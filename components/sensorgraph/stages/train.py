"""Train a detector on the prepared history, and save its weights and graph.

A killed training goes on where it was.
"""

import shutil

from sensorgraph.core.storage import digest, write_json, write_text
from sensorgraph.core.types import Json
from sensorgraph.detectors.callbacks import Callbacks
from sensorgraph.detectors.catalogue import create_detector
from sensorgraph.detectors.settings import DetectorSettings
from sensorgraph.preparation.training_data import TrainingData
from sensorgraph.workspace.paths import AssetPaths

CURVE_COLUMNS = ("epoch", "train_loss", "validation_loss")


def run(paths: AssetPaths, settings: Json, callbacks: Callbacks = Callbacks()) -> None:
    checkpoints = paths.private("checkpoints")
    for fit in reversed(paths.fits):  # the one that ships comes last
        history = TrainingData.load(file := fit.prepared / "history.parquet")
        detector = create_detector(DetectorSettings.parse(settings["detector"]), history.sensors)
        # It is named by all that the training depends on, so that no other takes it up.
        checkpoint = checkpoints / f"{digest([paths.settings('train'), file])}.safetensors"
        callbacks.on_fit(fit.prefix)
        curve = detector.fit(history, callbacks, checkpoint)
        detector.save(fit.trained)
        write_json(fit.trained / "curve.json", {"epochs": curve})
    rows = [CURVE_COLUMNS, *([epoch[name] for name in CURVE_COLUMNS] for epoch in curve)]
    write_text(
        paths.artifacts / "curve.csv", "".join(",".join(map(str, row)) + "\n" for row in rows)
    )
    write_json(paths.artifacts / "graph.json", detector.graph.to_json())
    detector.graph.write_graphml(paths.artifacts / "graph.graphml")
    shutil.rmtree(checkpoints, ignore_errors=True)
