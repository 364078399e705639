"""Wrap a user's class or object in the adapter that fits it."""

import logging
from functools import cache
from pathlib import Path
from typing import Any

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.storage import digest
from sensorgraph.detectors.adapters.estimator import EstimatorDetector, is_pyod
from sensorgraph.detectors.adapters.plain import PlainDetector
from sensorgraph.detectors.contract import Detector
from sensorgraph.detectors.plugins.names import find
from sensorgraph.detectors.plugins.sources import source_files
from sensorgraph.detectors.settings import DetectorSettings

log = logging.getLogger("sensorgraph")

CHANGED = (
    "%s: the code in use is not the code that this model was trained with, so its scores may "
    "differ. Retrain it, or restore that code and restart."
)


def adapted(sensors: tuple[str, ...], settings: DetectorSettings) -> Detector[Any]:
    given = find(settings.name)
    kind = given if isinstance(given, type) else type(given)
    if (
        settings.parameters
        and given is not kind
        and not is_torch_module(kind)
        and settings.code is None
    ):
        raise SensorgraphError(
            f"{settings.name}: an object takes no `parameters`. Pass its class instead."
        )
    if settings.code is None:
        settings = settings.model_copy(update={"code": _code_in_use(settings.name, kind)})
    elif settings.code != _code_in_use(settings.name, kind):
        log.warning(CHANGED, settings.name)
    if hasattr(kind, "fit") and hasattr(kind, "errors"):
        return PlainDetector(sensors, settings, given)
    if is_pyod(kind) or (hasattr(kind, "fit") and hasattr(kind, "score_samples")):
        return EstimatorDetector(sensors, settings, given)
    if is_torch_module(kind):
        from sensorgraph.detectors.adapters.torch_module import ModuleDetector

        return ModuleDetector(sensors, settings, given)
    raise SensorgraphError(
        f"{settings.name} is not a detector. It needs the methods `fit` and `errors`, or must be "
        "a PyOD estimator, a scikit-learn one with `score_samples`, or a torch module."
    )


@cache
def _code_in_use(name: str, kind: type) -> str:
    """Hash a detector's source once.

    A process keeps the code that it has imported, whatever becomes of the files.
    """
    return digest(source_files(name, Path.cwd()).values())


def is_torch_module(kind: type) -> bool:
    """Return whether a class is a torch module, without importing PyTorch for one that is not."""
    return any(
        (base.__module__, base.__name__) == ("torch.nn.modules.module", "Module")
        for base in kind.__mro__
    )


DETECTOR = adapted
