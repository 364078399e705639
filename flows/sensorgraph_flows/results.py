"""Gather the last run's metrics into a table of detectors by assets, as papers give them."""

from pathlib import Path
from statistics import fmean

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.storage import read_json
from sensorgraph.core.types import Json
from sensorgraph.params import Params
from sensorgraph.workspace.paths import AssetPaths

METRICS = (
    "auc_pr",
    "vus_pr",
    "auc_roc",
    "precision",
    "recall",
    "f1",
    "pa_f1",
    "oracle_pa_f1",
    "false_alarm_rate",
)
FIGURES = (*METRICS, *(f"random_{name}" for name in METRICS))


def results_of(root: Path, params: Params) -> Json:
    """Return each detector's figures by asset, and their means.

    A mean is over the assets for which every detector has that figure, so that the means can be
    compared.
    """
    files = {
        (detector, asset): AssetPaths(root, asset, detector).artifacts / "metrics.json"
        for detector in params.all_detectors
        for asset, settings in params.assets.items()
        if detector in settings.detectors
    }
    stored = {
        pair: metrics
        for pair, file in files.items()
        if file.exists() and (metrics := read_json(file))
    }
    if not stored:
        raise SensorgraphError(
            f"{root}: there are no results yet. Run `sensorgraph run`, or `dvc pull`."
        )
    detectors = list(dict.fromkeys(detector for detector, _ in stored))

    def mean(detector: str, name: str) -> float | None:
        shared = [
            asset
            for asset in params.assets
            if all(stored.get((other, asset), {}).get(name) is not None for other in detectors)
        ]
        return fmean(stored[detector, asset][name] for asset in shared) if shared else None

    def row(detector: str) -> Json:
        own = {
            asset: stored[detector, asset] for asset in params.assets if (detector, asset) in stored
        }
        by_asset = {
            asset: {name: metrics.get(name) for name in FIGURES} for asset, metrics in own.items()
        }
        return {"assets": by_asset, "mean": {name: mean(detector, name) for name in FIGURES}}

    assets = {
        asset: {key: metrics[key] for key in ("labels", "simulated")}
        for (_, asset), metrics in stored.items()
    }
    return {"assets": assets, "detectors": {detector: row(detector) for detector in detectors}}
