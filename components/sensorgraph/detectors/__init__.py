"""The table of detectors. A module is imported only when its detector is used, as PyTorch is slow to load."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sensorgraph.detectors.settings import DetectorSettings

if TYPE_CHECKING:
    from sensorgraph.detectors.contract import Detector


def module_of(name: str) -> str:
    return f"{__name__}.{name}"


def create(settings: DetectorSettings, sensors: tuple[str, ...]) -> "Detector[Any]":
    """Each module names its detector `DETECTOR`."""
    detector: Detector[Any] = import_module(module_of(settings.name)).DETECTOR(sensors, settings)
    return detector
