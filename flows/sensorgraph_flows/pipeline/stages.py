"""Run one stage, for the flow or for DVC, and follow a training in MLflow.

A stage that trains knows nothing of MLflow, or it would depend on that code, and rerun whenever it
changes.
"""

import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from sensorgraph.stages import execute
from sensorgraph.stages.unused import is_unused, write_empty_outputs
from sensorgraph.workspace.paths import TRAINING_STAGES, AssetPaths
from sensorgraph.workspace.production import home_of


def clear(outputs: Iterable[str]) -> None:
    for output in map(Path, outputs):
        if output.is_dir():
            shutil.rmtree(output)
        output.unlink(missing_ok=True)


def run_tracked(stage: str, paths: AssetPaths, **options: Any) -> None:
    """Run a stage. `relate`, `train` and `register` take an `origin` among their options."""
    if is_unused(stage, paths):
        return write_empty_outputs(stage, paths)
    if stage not in TRAINING_STAGES:
        return execute(stage, paths, **options)
    from sensorgraph.registry.store import Registry
    from sensorgraph.registry.tracking import tracked_relations, tracked_training
    from sensorgraph_flows.runs.stopping import StoppableRun

    run = StoppableRun(Registry(home_of(paths.root)))
    tracked = tracked_relations if stage == "relate" else tracked_training
    with tracked(run, paths, **options):
        execute(stage, paths, callbacks=run)
