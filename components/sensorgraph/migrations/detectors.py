"""Read a trained detector's three files, and add what later releases added to them."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from sensorgraph.core.storage import read_arrays, read_json
from sensorgraph.core.types import Array, Json

# What a network was before it had a parameter, where that is not the parameter's default.
IMPLIED_PARAMETERS: dict[str, Json] = {
    "gdn": {"batch_norm": False},
    "fusagnet": {"batch_norm": False},
    "stgaan": {"self_message": True},
}


class StoredDetector(NamedTuple):
    settings: Json
    graph: Json
    weights: dict[str, Array]


def read_detector(folder: Path) -> StoredDetector:
    settings = read_json(folder / "detector.json")
    for name, value in IMPLIED_PARAMETERS.get(settings["name"], {}).items():
        settings["parameters"].setdefault(name, value)
    graph: Json = {"views": {}, "codes": None} | read_json(folder / "graph.json")
    weights = read_arrays(folder / "weights.safetensors")
    weights.setdefault("owners", np.arange(len(graph["sensors"])))  # one column for each sensor
    return StoredDetector(settings, graph, weights)
