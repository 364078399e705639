"""Repair the deployments of release 0.1.0.

They had the same names in every workspace, and a concurrency limit that kept the slot of a killed
run for good.
"""

from pathlib import Path
from typing import Any

from prefect.client.schemas.actions import DeploymentUpdate
from prefect.client.schemas.filters import FlowFilter

FLOWS = ["sensorgraph-retrain", "sensorgraph-score"]
SHARED_NAMES = {"nightly", "incoming"}
NO_LIMIT = 1_000_000  # if the limit were removed, a run that holds a slot could not end


def repair_deployments(client: Any, root: Path) -> None:
    """Lift the limit of a workspace's deployments, and pause those that have a successor."""
    deployments = [
        deployment
        for deployment in client.read_deployments(flow_filter=FlowFilter(name={"any_": FLOWS}))
        if _is_for(deployment, root)
    ]
    for deployment in deployments:
        has_successor = any(
            other.flow_id == deployment.flow_id and other.name.startswith(f"{deployment.name}-")
            for other in deployments
        )
        if deployment.name in SHARED_NAMES and has_successor:
            client.set_deployment_paused_state(deployment.id, True)
        if deployment.global_concurrency_limit and deployment.global_concurrency_limit.limit == 1:
            client.update_deployment(deployment.id, DeploymentUpdate(concurrency_limit=NO_LIMIT))


def _is_for(deployment: Any, root: Path) -> bool:
    steps = [options for step in deployment.pull_steps or () for options in step.values()]
    folders = [
        deployment.parameters.get("workspace"),
        *(options.get("directory") for options in steps),
    ]
    return any(
        folder and Path(folder).is_absolute() and Path(folder).resolve() == root
        for folder in folders
    )
