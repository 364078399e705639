"""Run the pipeline once: take in new rows, do what is stale, drop what is old, and write the fleet's page."""

from collections.abc import Callable
from pathlib import Path

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.history.journal import Journal
from sensorgraph.history.progress import progress_of
from sensorgraph.history.row_store import RowStore
from sensorgraph.incidents.ledger import Ledger
from sensorgraph.incidents.wording import overview
from sensorgraph.params import Params
from sensorgraph.registry.store import Registry
from sensorgraph.report.page import write_index
from sensorgraph.stages.configure import seed
from sensorgraph.stages.link import link
from sensorgraph.workspace.paths import WHOLE_WORKSPACE, AssetPaths
from sensorgraph_flows.pipeline.dag import Dag, Job, open_dag
from sensorgraph_flows.pipeline.driver import Driver, Outcome, Submit
from sensorgraph_flows.retention.cache import DvcCache
from sensorgraph_flows.retention.prune import prune
from sensorgraph_flows.scaffolding.quoting import quote_for_dvc
from sensorgraph_flows.scaffolding.upgrade import upgrade_before_run


def run_pipeline(root: Path, params: Params, submit: Submit | None, say: Callable[..., None]) -> Outcome:
    """Run what is stale.

    The caller holds the run's locks, and has changed into `root`. Without `submit`, work raises `WorkFound`.
    """
    quote_for_dvc(root)
    upgrade_before_run(root)
    all_paths = [AssetPaths(root, asset) for asset in params.assets]
    link(root)
    for paths in all_paths:
        seed(paths, params.assets[paths.asset])
    outcome = _take_collected_rows(all_paths, params)
    with open_dag(root, all_paths, only_looking=submit is None) as dag:
        cache = DvcCache(dag.repo, root)
        cache.note(dag.cached())  # before they are replaced
        Driver(root, params, dag, submit, say, outcome).run()
        dag.flush()
        cache.note(dag.cached())
        if outcome.ran:
            _retain(dag, root, params, outcome)
    ledger = Ledger.of(root)
    for asset, summary in outcome.summaries.items():  # a summary may be an earlier run's
        summary["incidents"] = overview(ledger.incidents(asset))
    rows = [
        {"asset": asset, **outcome.summaries.get(asset, {}), "failures": outcome.failures_of(asset)}
        for asset in params.assets
    ]
    write_index(root / "reports/index.html", rows)
    return outcome


def failures_by_asset(params: Params, outcome: Outcome) -> dict[str, str | None]:
    assets = {**{asset: asset for asset in params.assets}, WHOLE_WORKSPACE: ""}
    return {name: "\n".join(outcome.failures_of(asset)) or None for name, asset in assets.items()}


def _take_collected_rows(all_paths: list[AssetPaths], params: Params) -> Outcome:
    """Add the monitor's newest rows to the history, before DVC looks at it."""
    outcome, journal = Outcome(), Journal(all_paths[0].root)
    for paths in all_paths:
        settings = params.assets[paths.asset]
        store = RowStore(paths, settings.read, journal)
        try:
            store.flush()
        except SensorgraphError as error:
            outcome.failures[Job("ingest", paths.asset)] = str(error)
            continue
        has_champion = Registry(paths.root).last_known(paths.asset) is not None
        progress = None if has_champion else progress_of(store, settings.source.collect)
        if progress and not progress.is_enough:
            outcome.collecting[paths.asset] = str(progress)
    return outcome


def _retain(dag: Dag, root: Path, params: Params, outcome: Outcome) -> None:
    try:
        prune(dag.repo, root, params, after={job.asset for job in outcome.ran})
    except (SensorgraphError, OSError) as error:
        if str(error) not in outcome.failures.values():  # the registry is down, and that has been said
            outcome.failures[Job("prune")] = str(error)
