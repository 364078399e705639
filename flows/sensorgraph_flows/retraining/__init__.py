"""The retraining flow. Deployments name this package, so the flow stays here."""

import logging
from collections.abc import Sequence
from contextlib import chdir, suppress
from functools import partial
from pathlib import Path
from typing import Any

from prefect import flow, get_run_logger
from prefect.artifacts import create_markdown_artifact
from prefect.states import Completed

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.text.markdown import literal
from sensorgraph.history.row_store import history_lock
from sensorgraph.params import Params
from sensorgraph.registry.store import Registry
from sensorgraph.workspace.git import branch_of
from sensorgraph.workspace.health import RETRAINING
from sensorgraph.workspace.locks import Busy, run_lock
from sensorgraph.workspace.paths import WHOLE_WORKSPACE, require_root
from sensorgraph.workspace.production import why_held_back
from sensorgraph_flows.pipeline.dag import Job
from sensorgraph_flows.pipeline.driver import Flow, Outcome
from sensorgraph_flows.pipeline.run import DECISION_REPORT, failures_by_asset, run_pipeline
from sensorgraph_flows.retraining.tasks import TASKS, run_stage
from sensorgraph_flows.runs.links import describe_flow_run
from sensorgraph_flows.runs.runners import Runner
from sensorgraph_flows.runs.unattended import is_deployed, unattended

log = logging.getLogger("sensorgraph")


class RunFailed(SensorgraphError):
    def __init__(self, outcome: Outcome) -> None:
        super().__init__(
            "\n".join(f"{job}: {message}" for job, message in outcome.failures.items())
        )
        self.outcome = outcome


@flow(name="sensorgraph-retrain", persist_result=False)
def retrain(
    workspace: str = ".",
    workers: int | None = None,
    cluster: str | None = None,
    promote: bool = True,
    assets: list[str] | None = None,
) -> Any:
    """Run every stale stage, put each asset's best new model through the gate, and write the
    reports.

    Without `promote`, and away from `promotion.branch`, it only writes what the gate would decide.
    With `assets`, the others are left as they are.

    Returns an `Outcome`. A deployment's run that finds another at work is skipped.
    """
    root = require_root(Path(workspace))
    try:
        if reason := _why_an_experiment(root, promote):
            with run_lock(root, RETRAINING):  # how it ends is no news of production
                outcome = _run(
                    root, Params.load(root / "params.yaml"), assets, workers, cluster, reason
                )
        else:
            outcome = _run_unattended(root, assets, workers, cluster)
    except Busy as busy:
        if is_deployed():
            return Completed(name="Skipped", message=str(busy))
        raise
    if outcome.failures:
        raise RunFailed(outcome)
    return outcome


def _why_an_experiment(root: Path, promote: bool) -> str | None:
    """Say why a run is held back on purpose.

    A schedule that finds another branch checked out is not.
    """
    if not promote:
        return "it was asked not to promote"
    with suppress(SensorgraphError):  # a bad params.yaml is a failure that must be recorded
        return (
            None if is_deployed() else why_held_back(root, Params.load(root / "params.yaml").branch)
        )
    return None


def _run_unattended(
    root: Path, assets: list[str] | None, workers: int | None, cluster: str | None
) -> Outcome:
    with unattended(root, RETRAINING) as result:
        params = Params.load(root / "params.yaml")
        outcome = _run(root, params, assets, workers, cluster, why_held_back(root, params.branch))
        if outcome.held_back:
            outcome.failures[Job("promote")] = (
                f"it was held back, as {outcome.held_back}. Check out that branch."
            )
        failures = failures_by_asset(outcome)
        result.failures = (
            {WHOLE_WORKSPACE: failures[WHOLE_WORKSPACE]} if outcome.held_back else failures
        )
    for problem in result.undelivered:
        log.warning("%s", problem)
    return outcome


def _run(
    root: Path,
    params: Params,
    assets: list[str] | None,
    workers: int | None,
    cluster: str | None,
    held_back: str | None,
) -> Outcome:
    branch, purpose = branch_of(root), "experiment" if held_back else "retraining"
    name = f"{purpose} in {root.name}" + f", on {branch}" * bool(branch)
    links = describe_flow_run(name, [purpose, *[f"branch:{branch}"] * bool(branch)])
    training = [params.assets[asset].train for asset in params.chosen_assets(assets)]
    with history_lock(root), chdir(root), Runner(workers, cluster, training) as runner:
        steps = Flow(partial(_submit, runner), get_run_logger().info, links)
        outcome = run_pipeline(root, params, steps, held_back, assets)
    _publish(root, outcome)
    return outcome


def _submit(
    runner: Runner, job: Job, parameters: dict[str, Any], on_gpu: bool, after: Sequence[Any]
) -> Any:
    # Each new set of tags costs Prefect a second and a thread, so only what a team would limit or
    # look for has any.
    tags = [job.stage, job.detector] if job.stage == "train" else []
    task = TASKS.get(job.stage, run_stage).with_options(task_run_name=str(job), tags=tags)
    return runner.submit(task, parameters, on_gpu, after)


def _publish(root: Path, outcome: Outcome) -> None:
    """Show the run's result in Prefect, with the way to its runs in MLflow."""
    if outcome.held_back:
        parts = [(root / DECISION_REPORT).read_text(encoding="utf-8")]
    else:
        parts = list(map(outcome.report_of, outcome.assets))
    registry = Registry(root)
    with suppress(SensorgraphError):
        parts += [
            f"[{literal(asset)} in MLflow]({registry.url_of(run)})"
            for asset, run in outcome.runs.items()
        ]
    create_markdown_artifact("\n\n".join(parts), key="sensorgraph-summary")
