"""The retraining flow. Deployments name this package, so the flow stays here."""

import logging
import re
from collections.abc import Callable
from contextlib import ExitStack, chdir
from functools import cache
from pathlib import Path
from typing import Any

from prefect import flow, get_run_logger
from prefect.artifacts import create_markdown_artifact
from prefect.states import Completed

from sensorgraph.errors import SensorgraphError
from sensorgraph.incidents.ledger import Ledger
from sensorgraph.incidents.words import state_of
from sensorgraph.params import Params
from sensorgraph.registry.store import Registry
from sensorgraph.report.asset import COLUMNS
from sensorgraph.report.page import write_index
from sensorgraph.sources.collection import Collection, history_lock
from sensorgraph.sources.journal import Journal
from sensorgraph.sources.progress import progress_of
from sensorgraph.stages.configure import seed
from sensorgraph.stages.link import link
from sensorgraph.workspace.health import RETRAINING
from sensorgraph.workspace.locks import Busy
from sensorgraph.workspace.paths import WHOLE_WORKSPACE, Place, require_root
from sensorgraph_flows.monitoring.unattended import is_deployed, unattended
from sensorgraph_flows.retention.cache import Cache
from sensorgraph_flows.retention.prune import prune
from sensorgraph_flows.retraining.dag import Dag, Job, open_dag
from sensorgraph_flows.retraining.driver import Driver, Outcome
from sensorgraph_flows.retraining.runners import Runner, open_runner
from sensorgraph_flows.retraining.summary import cells, sentences
from sensorgraph_flows.scaffolding.quoting import quote_for_dvc
from sensorgraph_flows.scaffolding.upgrade import upgrade_before_run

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
        with unattended(root, RETRAINING) as ending, history_lock(root), chdir(root):
            params = Params.load(root / "params.yaml")
            quote_for_dvc(root)
            upgrade_before_run(root)
            outcome = _drive(root, params, workers, cluster, get_run_logger().info)
            for asset, summary in outcome.summaries.items():  # a summary may be an earlier run's
                summary["incidents"] = state_of(Ledger.of(root).incidents(asset))
            _publish(root, params, outcome)
            ending.failures = {asset: outcome.failure_of(asset) for asset in params.assets}
            ending.failures[WHOLE_WORKSPACE] = outcome.failure_of("")
    except Busy as busy:
        if is_deployed():
            return Completed(name="Skipped", message=str(busy))
        raise
    for problem in ending.undelivered:
        log.warning("%s", problem)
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
    outcome = _take_collected_rows(places, params)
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
        cache_of_dvc = Cache(dag.repo, root)
        cache_of_dvc.note(dag.cached())  # before they are replaced
        Driver(root, params, dag, runner, say, outcome).run()
        dag.flush()
        cache_of_dvc.note(dag.cached())
        if outcome.ran:
            _retain(dag, root, params, outcome)
        return outcome


def _take_collected_rows(places: list[Place], params: Params) -> Outcome:
    """The monitor's newest rows join the history, before DVC looks at it."""
    outcome, journal = Outcome(), Journal(places[0].root)
    for place in places:
        settings = params.assets[place.asset]
        collection = Collection(place, settings.read, journal)
        try:
            collection.shelve()
        except SensorgraphError as error:
            outcome.failures[Job("ingest", place.asset)] = str(error)
        progress = progress_of(collection, settings.source)
        if progress and not progress.is_enough and Registry(place.root).last_known(place.asset) is None:
            outcome.collecting[place.asset] = str(progress)
    return outcome


def _retain(dag: Dag, root: Path, params: Params, outcome: Outcome) -> None:
    try:
        prune(dag.repo, root, params, by_hand=False)
    except (SensorgraphError, OSError) as error:
        if str(error) not in outcome.failures.values():  # the registry is down, and that has been said
            outcome.failures[Job("prune")] = str(error)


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
