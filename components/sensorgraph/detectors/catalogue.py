"""Create and load detectors by name.

A module is imported only when it is used, as PyTorch is slow to load.
"""

from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

from sensorgraph.detectors.contract import Detector
from sensorgraph.detectors.settings import DetectorSettings, is_network, is_outside
from sensorgraph.migrations.detectors import read_detector
from sensorgraph.relations.graph import Graph
from sensorgraph.workspace.renaming import with_present_names


def module_of(name: str) -> str:
    if is_outside(name):
        return f"{__package__}.adapters.choice"
    return f"{__package__}.{'networks' if is_network(name) else 'closed_form'}.{name}"


def create_detector(settings: DetectorSettings, sensors: tuple[str, ...]) -> Detector[Any]:
    """Create an untrained detector. Each module names its detector `DETECTOR`."""
    detector: Detector[Any] = import_module(module_of(settings.name)).DETECTOR(sensors, settings)
    return detector


def load_detector(folder: Path, renamed: Mapping[str, str] = {}) -> Detector[Any]:
    stored = read_detector(folder)
    settings = DetectorSettings.parse(stored.settings, str(folder))
    graph = Graph.from_json(with_present_names(stored.graph, renamed))
    owners = stored.weights.pop("owners")
    detector = create_detector(settings, tuple(graph.sensors[owner] for owner in owners))
    detector.restore(graph, stored.weights)
    return detector
