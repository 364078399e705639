"""Run one stage, for the flow or for DVC, and follow a training in MLflow.

The `train` stage knows nothing of MLflow, or it would depend on that code, and rerun whenever it
changes.
"""

import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from sensorgraph.stages import execute
from sensorgraph.stages.unused import is_unused, write_empty_outputs
from sensorgraph.workspace.paths import AssetPaths
from sensorgraph.workspace.production import home_of


def clear(outputs: Iterable[str]) -> None:
    for output in map(Path, outputs):
        if output.is_dir():
            shutil.rmtree(output)
        output.unlink(missing_ok=True)


def run_tracked(stage: str, paths: AssetPaths, **options: Any) -> None:
    """Run a stage. `train` and `register` take an `origin` among their options."""
    if is_unused(stage, paths):
        return write_empty_outputs(stage, paths)
    if stage != "train":
        return execute(stage, paths, **options)
    from sensorgraph.registry.store import Registry
    from sensorgraph.registry.tracking import tracked_training
    from sensorgraph_flows.runs.stopping import StoppableRun

    run = StoppableRun(Registry(home_of(paths.root)))
    with tracked_training(run, paths, **options):
        execute(stage, paths, callbacks=run)
