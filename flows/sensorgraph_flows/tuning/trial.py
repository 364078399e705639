"""Train and judge one setting of a detector.

It is a Prefect task, and takes plain values for a Dask worker.
"""

from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

from sensorgraph.core.readings import Readings
from sensorgraph.core.types import Json
from sensorgraph.evaluation.assessment import assess, has_faults, with_faults
from sensorgraph.params import AssetSettings, merged
from sensorgraph.registry.runs import Origin, flat
from sensorgraph.registry.store import Registry
from sensorgraph.scoring.model import Model
from sensorgraph.stages import alone
from sensorgraph.workspace.paths import AssetPaths
from sensorgraph_flows.retries import retried
from sensorgraph_flows.runs.stopping import StoppableRun
from sensorgraph_flows.tuning.splits import Split

STRENGTHS = (1.0, 0.5, 0.25)  # of the injected faults. Most settings find all the gross ones


@dataclass(frozen=True)
class Trial:
    name: str
    split: str
    parameters: Json  # over those of params.yaml
    seed: int


@retried
def run_trial(
    trial: Trial, paths: AssetPaths, folder: Path, settings: Json, origin: Origin
) -> float:
    """Return a trial's `promotion.metric`."""
    changes = {"models": {paths.detector: trial.parameters}, "train": {"seed": trial.seed}}
    parsed, run = AssetSettings.parse(merged(settings, changes)), StoppableRun(Registry(paths.root))
    run.start(
        paths.asset,
        trial.name,
        origin.to_tags() | {"detector": paths.detector, "rows": trial.split},
    )
    with run.running(), alone():
        detector, split = parsed.detector(paths.detector), Split.load(folder / trial.split)
        run.log(flat(detector.model_dump(mode="json")))
        checkpoint = folder / f"{trial.name}.safetensors"
        model = Model.trained_on(
            split.training, split.relations, detector, parsed.calibration, run, checkpoint
        )
        value = _judged(model, split.judged.select(model.sensors), parsed)
        run.log(metrics={f"{trial.split}.{parsed.promotion.metric}": value})
    checkpoint.unlink(missing_ok=True)
    return value


def _judged(model: Model, rows: Readings, settings: AssetSettings) -> float:
    seed = settings.evaluation.seed
    injected = (
        with_faults(model, rows, seed + turn, turn, strength)
        for turn, strength in enumerate(STRENGTHS)
    )
    copies = [rows] if has_faults(rows) else injected
    return fmean(
        assess(model, copy, settings.evaluation).metrics[settings.promotion.metric] or 0
        for copy in copies
    )
