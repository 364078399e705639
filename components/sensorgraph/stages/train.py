"""Prepared history -> weights and the learned graph."""

from sensorgraph import detectors
from sensorgraph.data.history import History
from sensorgraph.detectors.settings import DetectorSettings
from sensorgraph.storage import Json, write_json
from sensorgraph.workspace import Place


def run(place: Place, settings: Json) -> None:
    history = History.load(place.prepared / "history.parquet")
    detector = detectors.create(DetectorSettings.parse(settings["detector"]), history.sensors)
    curve = detector.fit(history)
    detector.save(place.artifacts / "trained")
    write_json(place.artifacts / "trained/curve.json", {"epochs": curve})
    write_json(place.artifacts / "graph.json", detector.graph.to_json())
    detector.graph.write_graphml(place.artifacts / "graph.graphml")
