"""The retraining flow. Deployments name this package, so the flow stays here."""

import re
from collections.abc import Callable
from contextlib import ExitStack, chdir
from functools import cache
from pathlib import Path

from prefect import flow, get_run_logger
from prefect.artifacts import create_markdown_artifact

from sensorgraph.errors import SensorgraphError
from sensorgraph.incidents.ledger import Ledger
from sensorgraph.incidents.words import state_of
from sensorgraph.params import Params
from sensorgraph.report.asset import COLUMNS
from sensorgraph.report.page import write_index
from sensorgraph.stages.configure import seed
from sensorgraph.stages.link import link
from sensorgraph.workspace.locks import exclusively
from sensorgraph.workspace.paths import Place, require_root
from sensorgraph_flows.retraining.dag import open_dag
from sensorgraph_flows.retraining.driver import Driver, Outcome
from sensorgraph_flows.retraining.runners import Runner, open_runner
from sensorgraph_flows.retraining.summary import cells, sentences
from sensorgraph_flows.scaffolding.upgrade import upgrade_before_run


class RunFailed(SensorgraphError):
    def __init__(self, outcome: Outcome) -> None:
        super().__init__("\n".join(f"{job}: {message}" for job, message in outcome.failures.items()))
        self.outcome = outcome


@flow(name="sensorgraph-retrain", persist_result=False)
def retrain(workspace: str = ".", workers: int | None = None, cluster: str | None = None) -> Outcome:
    """Run every stale stage, put each asset's best new model through the gate, and write the reports."""
    root = require_root(Path(workspace))
    with exclusively(root, "run"), chdir(root):
        params = Params.load(root / "params.yaml")
        upgrade_before_run(root)
        outcome = _drive(root, params, workers, cluster, get_run_logger().info)
        for asset, summary in outcome.summaries.items():  # a summary may be an earlier run's
            summary["incidents"] = state_of(Ledger.of(root).incidents(asset))
        _publish(root, params, outcome)
    if outcome.failures:
        raise RunFailed(outcome)
    return outcome


def _drive(root: Path, params: Params, workers: int | None, cluster: str | None, say: Callable[[str], None]) -> Outcome:
    places, training = (
        [Place(root, asset) for asset in params.assets],
        [asset.train for asset in params.assets.values()],
    )
    link(root)
    for place in places:
        seed(place, params.assets[place.asset])
    with open_dag(root, places) as dag, ExitStack() as stack:

        @cache
        def runner() -> Runner:
            """Started on first use: a run with nothing to do needs no workers."""
            wants_gpu = any(train.device.startswith("cuda") for train in training)
            return stack.enter_context(
                open_runner(workers, cluster, max(train.threads for train in training), wants_gpu)
            )

        if cluster:
            runner()  # a wrong address is one error, not one for each asset
        return Driver(root, params, dag, runner, say).run()


def _publish(root: Path, params: Params, outcome: Outcome) -> None:
    rows, lines = [], []
    for asset in params.assets:
        failures = [f"{job}: {message}" for job, message in outcome.failures.items() if job.asset == asset]
        summary = outcome.summaries.get(asset)
        rows.append({"asset": asset, **(summary or {}), "failures": failures})
        lines += [f"## {_literal(asset)}", *(f"\n{_literal(text)}" for text in failures)]
        if summary:
            table = [["detector", *COLUMNS.values()], ["---"] * (len(COLUMNS) + 1), *map(cells, summary["detectors"])]
            lines += [
                *(f"\n{_literal(text)}" for text in sentences(summary)),
                "",
                *(f"| {' | '.join(row)} |" for row in table),
                "",
            ]
    write_index(root / "reports/index.html", rows)
    create_markdown_artifact("\n".join(lines), key="sensorgraph-summary")


def _literal(text: str) -> str:
    """Messages hold sensor names, which must not become Markdown or HTML."""
    return re.sub(r"[\\`*_\[\]<>&#|!~]", lambda mark: f"&#{ord(mark[0])};", text)
