"""Run one stage, for the flow or for DVC, and follow a training in MLflow.

The `train` stage knows nothing of MLflow, or it would depend on that code, and rerun whenever it changes.
"""

from typing import Any

from sensorgraph.stages import execute
from sensorgraph.workspace.paths import AssetPaths
from sensorgraph.workspace.production import home_of


def run_tracked(stage: str, paths: AssetPaths, **options: Any) -> None:
    """Run a stage. `train` and `register` take an `origin` among their options."""
    if stage != "train":
        return execute(stage, paths, **options)
    from sensorgraph.registry.store import Registry
    from sensorgraph.registry.tracking import tracked_training
    from sensorgraph_flows.runs.stopping import StoppableRun

    run = StoppableRun(Registry(home_of(paths.root)))
    with tracked_training(run, paths, **options):
        execute(stage, paths, callbacks=run)
