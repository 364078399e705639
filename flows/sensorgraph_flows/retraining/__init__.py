"""The retraining flow. Deployments name this package, so the flow stays here."""

import logging
import re
from contextlib import chdir
from pathlib import Path
from typing import Any

from prefect import flow, get_run_logger
from prefect.artifacts import create_markdown_artifact
from prefect.states import Completed

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.history.row_store import history_lock
from sensorgraph.params import Params
from sensorgraph.report.asset import COLUMNS
from sensorgraph.workspace.health import RETRAINING
from sensorgraph.workspace.locks import Busy
from sensorgraph.workspace.paths import require_root
from sensorgraph_flows.pipeline.driver import Outcome
from sensorgraph_flows.pipeline.run import failures_by_asset, run_pipeline
from sensorgraph_flows.pipeline.summary import cells, sentences
from sensorgraph_flows.retraining.runners import Runner
from sensorgraph_flows.runs.unattended import is_deployed, unattended

log = logging.getLogger("sensorgraph")


class RunFailed(SensorgraphError):
    def __init__(self, outcome: Outcome) -> None:
        super().__init__("\n".join(f"{job}: {message}" for job, message in outcome.failures.items()))
        self.outcome = outcome


@flow(name="sensorgraph-retrain", persist_result=False)
def retrain(workspace: str = ".", workers: int | None = None, cluster: str | None = None) -> Any:
    """Run every stale stage, put each asset's best new model through the gate, and write the reports.

    Returns an `Outcome`. A deployment's run that finds another at work is skipped.
    """
    root = require_root(Path(workspace))
    try:
        with unattended(root, RETRAINING) as result, history_lock(root), chdir(root):
            params = Params.load(root / "params.yaml")
            with Runner(workers, cluster, [asset.train for asset in params.assets.values()]) as runner:
                outcome = run_pipeline(root, params, runner.submit, get_run_logger().info)
            _publish(params, outcome)
            result.failures = failures_by_asset(params, outcome)
    except Busy as busy:
        if is_deployed():
            return Completed(name="Skipped", message=str(busy))
        raise
    for problem in result.undelivered:
        log.warning("%s", problem)
    if outcome.failures:
        raise RunFailed(outcome)
    return outcome


def _publish(params: Params, outcome: Outcome) -> None:
    lines = []
    for asset in params.assets:
        failures, summary = outcome.failures_of(asset), outcome.summaries.get(asset)
        lines += [f"## {_literal(asset)}", *(f"\n{_literal(text)}" for text in failures)]
        if summary:
            table = [["detector", *COLUMNS.values()], ["---"] * (len(COLUMNS) + 1), *map(cells, summary["detectors"])]
            lines += [
                *(f"\n{_literal(text)}" for text in sentences(summary)),
                "",
                *(f"| {' | '.join(row)} |" for row in table),
                "",
            ]
    create_markdown_artifact("\n".join(lines), key="sensorgraph-summary")


def _literal(text: str) -> str:
    """Escape text for Markdown. Messages hold sensor names, which must not become markup."""
    return re.sub(r"[\\`*_\[\]<>&#|!~]", lambda mark: f"&#{ord(mark[0])};", text)
