"""Train a detector on the prepared history, and save its weights and graph."""

from sensorgraph.core.storage import write_json
from sensorgraph.core.types import Json
from sensorgraph.detectors.catalogue import create_detector
from sensorgraph.detectors.settings import DetectorSettings
from sensorgraph.preparation.training_data import TrainingData
from sensorgraph.workspace.paths import AssetPaths


def run(paths: AssetPaths, settings: Json) -> None:
    for fit in reversed(paths.fits):  # the one that ships comes last
        history = TrainingData.load(fit.prepared / "history.parquet")
        detector = create_detector(DetectorSettings.parse(settings["detector"]), history.sensors)
        curve = detector.fit(history)
        detector.save(fit.trained)
        write_json(fit.trained / "curve.json", {"epochs": curve})
    write_json(paths.artifacts / "graph.json", detector.graph.to_json())
    detector.graph.write_graphml(paths.artifacts / "graph.graphml")
